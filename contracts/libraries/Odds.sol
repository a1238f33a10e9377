// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// @title The audit probability `p = cost / (wage + deposit)` and what follows from it
/// @dev Amounts have 96 bits, so no sum or product here overflows. Callers ensure `wage > 0`.
library Odds {
    /// @dev A probability of one.
    uint256 internal constant CERTAIN = 1 << 128;

    /// @dev `p` out of `CERTAIN`. Rounded up, so that cheating never gains.
    function chanceUp(uint256 cost, uint256 wage, uint256 deposit) internal pure returns (uint256) {
        unchecked {
            return _divUp(cost * CERTAIN, wage + deposit);
        }
    }

    /// @dev `p * auditCost`. Rounded up, so that a budget is never exceeded.
    function expectedFeeUp(
        uint256 cost,
        uint256 auditCost,
        uint256 wage,
        uint256 deposit
    ) internal pure returns (uint256) {
        unchecked {
            return _divUp(cost * auditCost, wage + deposit);
        }
    }

    /// @dev The outlay at the least wage and deposit: with it, a task can be released alone.
    function leastBudgetUp(uint256 cost, uint256 auditCost) internal pure returns (uint256) {
        unchecked {
            return cost + expectedFeeUp(cost, auditCost, cost, auditCost);
        }
    }

    function _divUp(uint256 numerator, uint256 denominator) private pure returns (uint256) {
        unchecked {
            return (numerator + denominator - 1) / denominator;
        }
    }
}
