// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {IEscrow, Task} from "../IEscrow.sol";
import {IMeteredEscrow} from "../IMeteredEscrow.sol";

/// @title Keeps the bill of a metered task within the bounds that its client set
library Bills {
    /// @dev Checks that each task's bounds admit some bill. Returns what the tasks lock.
    function checkBounds(Task[] calldata tasks) internal pure returns (uint256 locked) {
        for (uint256 i; i < tasks.length; ++i) {
            Task calldata task = tasks[i];
            if (task.cost == 0 || task.budget == 0) revert IEscrow.ZeroCost(i);
            if (task.cost > task.auditCost) {
                revert IMeteredEscrow.FeeOutOfBounds(task.cost, task.auditCost);
            }
            locked += uint256(task.budget) + task.auditCost;
        }
    }

    /// @dev Returns what the bill leaves of the task's lock.
    function check(Task calldata task, uint256 wage, uint256 fee) internal pure returns (uint256) {
        if (wage == 0 || wage > task.budget) revert IMeteredEscrow.WageOutOfBounds(task.budget);
        if (fee < task.cost || fee > task.auditCost) {
            revert IMeteredEscrow.FeeOutOfBounds(task.cost, task.auditCost);
        }
        return (task.budget - wage) + (task.auditCost - fee);
    }
}
