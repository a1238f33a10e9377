// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {Release} from "contracts/IEscrow.sol";
import {Draw} from "contracts/libraries/Draw.sol";

/// @dev Lets a test place a draw on the very edge of an interval, where no hash ever lands.
contract Arithmetic {
    function pick(Release calldata released, uint256[] memory points) external pure returns (uint256) {
        return Draw.pick(released, points);
    }
}
