// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {Puppet} from "./Puppet.sol";

/// @dev An ERC-20 with the oddities of real ones. It needs no approval.
contract OddToken {
    enum Answer {
        True,
        Nothing,
        False
    }

    uint8 public decimals;
    uint256 private _feePerMille;
    Answer private _answer;
    address private _listener;
    mapping(address => uint256) public balanceOf;

    constructor(uint8 decimals_, uint256 feePerMille, Answer answer) {
        (decimals, _feePerMille, _answer) = (decimals_, feePerMille, answer);
    }

    function mint(address account, uint256 amount) external {
        balanceOf[account] += amount;
    }

    function setAnswer(Answer answer) external {
        _answer = answer;
    }

    /// @dev As with ERC-777, `listener` is called before it sends and after it receives.
    function setListener(address listener) external {
        _listener = listener;
    }

    function transfer(address to, uint256 amount) external returns (bool) {
        return transferFrom(msg.sender, to, amount);
    }

    function transferFrom(address from, address to, uint256 amount) public returns (bool) {
        if (_answer == Answer.False) return false;
        if (from == _listener) Puppet(payable(from)).react();
        balanceOf[from] -= amount;
        balanceOf[to] += amount - (amount * _feePerMille) / 1000;
        if (to == _listener) Puppet(payable(to)).react();
        if (_answer == Answer.True) return true;
        assembly {
            return(0, 0)
        }
    }
}
