// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {Claim, IEscrow, Leaf, Lot, Release, Result, Selection, Terms} from "../IEscrow.sol";
import {Odds} from "./Odds.sol";

/// @dev What the tasks of one lot come to so far. `maxLot` is the least of their limits.
struct Tally {
    uint256 deposit;
    uint256 size;
    uint256 maxLot;
    uint256 chance;
}

/// @dev A release that is being put together, with `count` of its claims filled in.
struct Draft {
    Release release;
    Tally[] tallies;
    uint256 count;
    uint256 outlay;
    uint256 revealWindow;
}

/// @title Puts a release together, and checks that cheating on any part of it gains nothing and
/// that the client's budget holds
/// @dev Sums here are of at most 128 numbers of at most 129 bits, so none overflows.
library Drafts {
    /// @dev A draft with a lot for each deposit, and room for `size` claims.
    function start(
        uint96[] calldata deposits,
        uint256 size,
        bytes32 salt
    ) internal pure returns (Draft memory draft) {
        draft.release.salt = salt;
        draft.release.claims = new Claim[](size);
        Lot[] memory lots = draft.release.lots = new Lot[](deposits.length);
        Tally[] memory tallies = draft.tallies = new Tally[](deposits.length);
        for (uint256 lot; lot < deposits.length; ++lot) {
            tallies[lot].deposit = lots[lot].deposit = deposits[lot];
        }
    }

    /// @dev Adds a claim for each task of `selection`, with the next of `results`.
    function add(
        Draft memory draft,
        bytes32 batch,
        Selection calldata selection,
        Result[] calldata results
    ) internal pure {
        Terms calldata terms = selection.terms;
        if (terms.revealWindow > draft.revealWindow) draft.revealWindow = terms.revealWindow;
        if (terms.auditWindow > draft.release.auditWindow) {
            draft.release.auditWindow = terms.auditWindow;
        }
        uint256 maxLot = terms.maxLot;
        Leaf[] calldata leaves = selection.leaves;
        for (uint256 i; i < leaves.length; ++i) {
            Leaf calldata leaf = leaves[i];
            Result calldata result = results[draft.count];
            Tally memory tally = _join(draft, result.lot, leaf.task.seal, maxLot);
            _claim(draft, tally, leaf, result).task = Hashes.efficientKeccak256(
                batch,
                bytes32(uint256(leaf.index))
            );
        }
    }

    /// @dev Checks what holds only of whole lots and the whole release. Returns the deposits' sum.
    function finish(Draft memory draft) internal pure returns (uint256 staked) {
        Tally[] memory tallies = draft.tallies;
        for (uint256 lot; lot < tallies.length; ++lot) {
            Tally memory tally = tallies[lot];
            if (tally.size == 0) revert IEscrow.EmptyLot(lot);
            if (tally.size > tally.maxLot) revert IEscrow.LotTooLarge(lot, tally.maxLot);
            if (tally.chance > Odds.CERTAIN) revert IEscrow.LotOverdrawn(lot);
            staked += tally.deposit;
        }
        uint256 budget = draft.release.budget;
        if (draft.outlay > budget) revert IEscrow.OverBudget(draft.outlay, budget);
    }

    function _join(
        Draft memory draft,
        uint256 lot,
        bytes32 seal,
        uint256 maxLot
    ) private pure returns (Tally memory tally) {
        if (lot >= draft.tallies.length) revert IEscrow.UnknownLot(lot);
        tally = draft.tallies[lot];
        if (tally.size == 0) {
            draft.release.lots[lot].seal = seal;
            tally.maxLot = maxLot;
        } else if (maxLot < tally.maxLot) {
            tally.maxLot = maxLot;
        }
        unchecked {
            ++tally.size;
        }
    }

    function _claim(
        Draft memory draft,
        Tally memory tally,
        Leaf calldata leaf,
        Result calldata result
    ) private pure returns (Claim memory claim) {
        (uint96 cost, uint96 auditCost, uint96 wage) = (
            leaf.task.cost,
            leaf.task.auditCost,
            result.wage
        );
        if (wage < cost) revert IEscrow.WageBelowCost(draft.count, cost);
        if (tally.deposit < auditCost) revert IEscrow.DepositBelowAuditCost(draft.count, auditCost);
        unchecked {
            tally.chance += Odds.chanceUp(cost, wage, tally.deposit);
            draft.outlay += wage + Odds.expectedFeeUp(cost, auditCost, wage, tally.deposit);
            draft.release.budget += leaf.task.budget;
            claim = draft.release.claims[draft.count++];
        }
        claim.cost = cost;
        claim.auditCost = auditCost;
        // Field by field, since assigning the struct would allocate a second one.
        claim.result.commitment = result.commitment;
        claim.result.wage = wage;
        claim.result.lot = result.lot;
    }
}
