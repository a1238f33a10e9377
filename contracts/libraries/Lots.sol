// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Claim, IEscrow, Lot, Release} from "../IEscrow.sol";
import {Odds} from "./Odds.sol";

/// @title The rules of a lot: what makes one sound, and how its draw falls
/// @dev Sums here are of at most 128 numbers of at most 129 bits, so none overflows.
library Lots {
    /// @dev Checks that cheating on any part of `released` gains nothing and that the client's
    /// budget holds. `maxLots` has the limit of each claim. Returns the sum of the deposits.
    function check(
        Release memory released,
        uint256[] memory maxLots
    ) internal pure returns (uint256 staked) {
        uint256[] memory sizes = new uint256[](released.lots.length);
        uint256[] memory chances = new uint256[](released.lots.length);
        uint256 outlay = 0;
        unchecked {
            for (uint256 i; i < released.claims.length; ++i) {
                Claim memory claim = released.claims[i];
                (uint96 wage, uint256 lot) = (claim.result.wage, claim.result.lot);
                uint96 deposit = released.lots[lot].deposit;
                if (wage < claim.cost) revert IEscrow.WageBelowCost(i, claim.cost);
                if (deposit < claim.auditCost) {
                    revert IEscrow.DepositBelowAuditCost(i, claim.auditCost);
                }
                ++sizes[lot];
                chances[lot] += Odds.chanceUp(claim.cost, wage, deposit);
                outlay += wage + Odds.expectedFeeUp(claim.cost, claim.auditCost, wage, deposit);
            }
            for (uint256 i; i < maxLots.length; ++i) {
                uint256 lot = released.claims[i].result.lot;
                if (sizes[lot] > maxLots[i]) revert IEscrow.LotTooLarge(lot, maxLots[i]);
            }
            for (uint256 lot; lot < sizes.length; ++lot) {
                if (sizes[lot] == 0) revert IEscrow.EmptyLot(lot);
                if (chances[lot] > Odds.CERTAIN) revert IEscrow.LotOverdrawn(lot);
                staked += released.lots[lot].deposit;
            }
        }
        if (outlay > released.budget) revert IEscrow.OverBudget(outlay, released.budget);
    }

    /// @dev Lays each lot's point, below `CERTAIN`, against its claims' consecutive intervals.
    /// Returns a bit for each claim that is hit: at most one in a lot. Uses up `points`.
    function draw(
        Release calldata released,
        uint256[] memory points
    ) internal pure returns (uint256 drawn) {
        Lot[] calldata lots = released.lots;
        Claim[] calldata claims = released.claims;
        for (uint256 i; i < claims.length; ++i) {
            Claim calldata claim = claims[i];
            uint256 lot = claim.result.lot;
            uint256 chance = Odds.chanceUp(claim.cost, claim.result.wage, lots[lot].deposit);
            if (points[lot] < chance) drawn |= 1 << i;
            // After a hit this wraps to near 2^256, beyond every later interval.
            unchecked {
                points[lot] -= chance;
            }
        }
    }
}
