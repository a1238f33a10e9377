// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {MerkleProof} from "@openzeppelin/contracts/utils/cryptography/MerkleProof.sol";
import {Selection, Task} from "../IEscrow.sol";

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

    /// @dev The root that a selection claims. With no leaves it would prove nothing.
    function provedRoot(Selection calldata selection) internal pure returns (bytes32) {
        bytes32[] memory leaves = new bytes32[](selection.leaves.length);
        for (uint256 i; i < leaves.length; ++i) {
            leaves[i] = _leaf(selection.leaves[i].index, selection.leaves[i].task);
        }
        return MerkleProof.processMultiProofCalldata(selection.proof, selection.proofFlags, leaves);
    }

    function _leaf(uint256 index, Task calldata task) private pure returns (bytes32) {
        return keccak256(abi.encode(index, task));
    }
}
