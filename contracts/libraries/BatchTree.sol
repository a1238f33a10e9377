// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {MerkleProof} from "@openzeppelin/contracts/utils/cryptography/MerkleProof.sol";
import {IEscrow, Leaf, Selection, Task} from "../IEscrow.sol";

/// @title The Merkle tree over a batch's tasks
/// @dev The leaves stand in a queue; the first two are hashed in sorted order and the hash joins
/// the back, until one is left. A leaf hashes 192 bytes and a pair 64, so neither can pose as the
/// other.
library BatchTree {
    /// @dev The root over all of a batch's tasks, of which there is at least one.
    function root(Task[] calldata tasks) internal pure returns (bytes32) {
        unchecked {
            uint256 count = tasks.length;
            bytes32[] memory queue = new bytes32[](2 * count - 1);
            for (uint256 i; i < count; ++i) queue[i] = _leaf(i, tasks[i]);
            for (uint256 i; i < count - 1; ++i) {
                queue[count + i] = Hashes.commutativeKeccak256(queue[2 * i], queue[2 * i + 1]);
            }
            return queue[queue.length - 1];
        }
    }

    /// @dev The root that a selection claims, and a bit for each of its tasks. With no leaves it
    /// would prove nothing.
    function prove(Selection calldata selection) internal pure returns (bytes32, uint256 tasks) {
        Leaf[] calldata leaves = selection.leaves;
        bytes32[] memory hashes = new bytes32[](leaves.length);
        for (uint256 i; i < leaves.length; ++i) {
            Leaf calldata leaf = leaves[i];
            uint256 index = leaf.index;
            if (tasks >> index != 0) revert IEscrow.IndexNotRising(index);
            tasks |= 1 << index;
            hashes[i] = _leaf(index, leaf.task);
        }
        return (
            MerkleProof.processMultiProofCalldata(selection.proof, selection.proofFlags, hashes),
            tasks
        );
    }

    /// @dev `keccak256(abi.encode(index, task))`, without allocating or checking each field again.
    /// That saves 1,000 gas a task. Stray high bits are still refused, where an amount is read.
    // slither-disable-next-line assembly
    function _leaf(uint256 index, Task calldata task) private pure returns (bytes32 hash) {
        // solhint-disable-next-line no-inline-assembly
        assembly ("memory-safe") {
            let scratch := mload(0x40)
            mstore(scratch, index)
            calldatacopy(add(scratch, 32), task, 160)
            hash := keccak256(scratch, 192)
        }
    }
}
