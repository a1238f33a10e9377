// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {IEscrow} from "contracts/IEscrow.sol";

/// @dev Reads in one call what an escrow holds, and the balances of some accounts.
contract Lens {
    function read(
        IEscrow escrow,
        address[] calldata accounts
    ) external view returns (uint256 held, uint256[] memory balances) {
        IERC20 token = IERC20(escrow.ASSET());
        held = address(token) == address(0)
            ? address(escrow).balance
            : token.balanceOf(address(escrow));
        balances = new uint256[](accounts.length);
        for (uint256 i; i < accounts.length; ++i) balances[i] = escrow.balanceOf(accounts[i]);
    }
}
