// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {Address} from "@openzeppelin/contracts/utils/Address.sol";

/// @dev A party that is a contract, and misbehaves as told when it is paid or called back.
contract Puppet {
    enum Reaction {
        Accept,
        Revert,
        BurnGas,
        Reenter
    }

    address private immutable ESCROW;
    Reaction private _reaction;
    bytes private _reentry;
    /// @dev What the escrow answered to the last re-entry.
    bytes public answer;

    constructor(address escrow) {
        ESCROW = escrow;
    }

    receive() external payable {
        react();
    }

    function act(bytes calldata data) external payable {
        Address.functionCallWithValue(ESCROW, data, msg.value);
    }

    function arm(Reaction reaction, bytes calldata reentry) external {
        (_reaction, _reentry) = (reaction, reentry);
    }

    function react() public {
        if (_reaction == Reaction.Revert) revert();
        if (_reaction == Reaction.BurnGas) {
            assembly {
                invalid()
            }
        }
        if (_reaction == Reaction.Reenter) {
            _reaction = Reaction.Accept;
            (, answer) = ESCROW.call(_reentry);
        }
    }
}
