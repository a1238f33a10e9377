// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {ERC20} from "@openzeppelin/contracts/token/ERC20/ERC20.sol";

/// @title A worthless ERC-20 with 6 decimals, for the demo
contract DemoToken is ERC20 {
    /// @notice Gives the whole supply to the deployer.
    constructor() ERC20("Bondwork demo token", "DEMO") {
        _mint(msg.sender, 1e30);
    }

    /// @inheritdoc ERC20
    function decimals() public pure override returns (uint8) {
        return 6;
    }
}
