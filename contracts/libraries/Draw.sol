// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Claim, Lot, Release} from "../IEscrow.sol";
import {Odds} from "./Odds.sol";

/// @title Which task of each lot is audited
library Draw {
    /// @dev Lays each lot's point, below `CERTAIN`, against its claims' consecutive intervals.
    /// Returns a bit for each claim that is hit: at most one in a lot. Uses up `points`.
    function pick(
        Release calldata released,
        uint256[] memory points
    ) internal pure returns (uint256 drawn) {
        Lot[] calldata lots = released.lots;
        Claim[] calldata claims = released.claims;
        for (uint256 i; i < claims.length; ++i) {
            Claim calldata claim = claims[i];
            uint256 lot = claim.result.lot;
            uint256 chance = Odds.chanceUp(claim.cost, claim.result.wage, lots[lot].deposit);
            uint256 point = points[lot];
            if (point < chance) drawn |= 1 << i;
            // After a hit this wraps to near 2^256, beyond every later interval.
            unchecked {
                points[lot] = point - chance;
            }
        }
    }
}
