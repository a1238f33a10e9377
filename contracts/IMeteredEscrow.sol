// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {IEscrow, Selection, Task, Terms} from "./IEscrow.sol";

/// @title The Bondwork escrow, from version 2 on
/// @notice Adds metered tasks, which are priced after they are computed, within bounds that the
/// client set. Such a task is always audited, so it has no draw and no reveal. `verdict`,
/// `expireAudit` and `refund` end it as they end any task.
/// @dev A batch is metered exactly if its `maxLot` is zero, and its `revealWindow` is unused. The
/// fields of its tasks mean this:
/// - `budget` is the ceiling on the wage;
/// - `cost` is the floor, and `auditCost` the ceiling, on the auditor's fee;
/// - `seal` is never opened, and only tells apart batches that are otherwise the same.
/// On a fork with another chain id, both calls here are refused.
interface IMeteredEscrow is IEscrow {
    error NotMetered();
    error WageOutOfBounds(uint256 ceiling);
    error FeeOutOfBounds(uint256 floor, uint256 ceiling);

    /// @notice The caller, as client, offers 1 to `MAX_TASKS` metered tasks to `server`.
    /// @dev Locks both ceilings of each task, and emits `Submitted`. Neither the fee's floor nor
    /// the wage's ceiling may be zero. The same batch can never be submitted twice.
    function submitMetered(
        address server,
        address auditor,
        Terms calldata terms,
        Task[] calldata tasks
    ) external returns (bytes32 batch);

    /// @notice The caller, as server, commits to the result of one metered task, declares its wage
    /// and the auditor's fee, and locks a deposit equal to that fee. The client gets back what is
    /// left of the ceilings, and the audit opens at once.
    /// @dev Emits `AuditOpened` alone. The audit counts as drawn, so an auditor's silence makes the
    /// task void. Its lot is `keccak256(abi.encode(task id, 0))`.
    /// @param commitment `keccak256(abi.encode(task id, output hash))`.
    /// @param wage At least 1.
    /// @return task The task's id.
    function releaseMetered(
        address client,
        address auditor,
        Selection calldata selection,
        bytes32 commitment,
        uint96 wage,
        uint96 fee
    ) external returns (bytes32 task);
}
