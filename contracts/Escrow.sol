// SPDX-License-Identifier: MIT
pragma solidity 0.8.30;

import {IERC20} from "@openzeppelin/contracts/token/ERC20/IERC20.sol";
import {SafeERC20} from "@openzeppelin/contracts/token/ERC20/utils/SafeERC20.sol";
import {Address} from "@openzeppelin/contracts/utils/Address.sol";
import {Hashes} from "@openzeppelin/contracts/utils/cryptography/Hashes.sol";
import {ReentrancyGuard} from "@openzeppelin/contracts/utils/ReentrancyGuard.sol";
import {
    Audit,
    Claim,
    IEscrow,
    Leaf,
    Lot,
    Outcome,
    Parties,
    Release,
    Result,
    Selection,
    Task,
    Terms
} from "./IEscrow.sol";
import {BatchTree} from "./libraries/BatchTree.sol";
import {Lots} from "./libraries/Lots.sol";
import {Odds} from "./libraries/Odds.sol";

/// @title The Bondwork escrow
/// @notice See `IEscrow`.
/// @dev Storage holds one word for each batch, open release, open audit and lot under audit, keyed
/// by the hash of its details. Callers pass the details back, and wrong ones find an empty word.
/// Only `fund` and `withdraw` call out, so only they need a guard against re-entry.
contract Escrow is IEscrow, ReentrancyGuard {
    /// @dev A lot under audit: its deposit, or zero once slashed, and its open audits.
    struct Stake {
        uint96 deposit;
        uint8 audits;
    }

    /// @inheritdoc IEscrow
    uint256 public constant VERSION = 1;
    /// @inheritdoc IEscrow
    uint256 public constant MAX_TASKS = 128;
    /// @dev Stays set when a batch's tasks are all gone, so that it cannot be submitted again.
    uint256 private constant SUBMITTED = 1 << MAX_TASKS;

    /// @inheritdoc IEscrow
    address public immutable ASSET;
    /// @inheritdoc IEscrow
    /// @dev Fixed, so that a fork that changes the chain id cannot strand what is locked.
    bytes32 public immutable DOMAIN;
    /// @inheritdoc IEscrow
    uint256 public immutable FIRST_BLOCK;

    /// @inheritdoc IEscrow
    mapping(address account => uint256) public balanceOf;
    /// @dev `SUBMITTED`, and a bit for each task that is neither released nor refunded.
    mapping(bytes32 batch => uint256) private _pending;
    mapping(bytes32 release => uint256) private _revealBy;
    mapping(bytes32 audit => uint256) private _verdictBy;
    mapping(bytes32 lot => Stake) private _stakes;

    /// @notice Fixes the asset for good: an ERC-20, or zero for the native coin.
    constructor(address asset) {
        if (asset != address(0) && asset.code.length == 0) revert AssetNotContract(asset);
        ASSET = asset;
        DOMAIN = keccak256(abi.encode(block.chainid, address(this)));
        FIRST_BLOCK = block.number;
    }

    /// @inheritdoc IEscrow
    function fund(uint256 amount) external payable nonReentrant {
        if (ASSET == address(0)) {
            if (msg.value != amount) revert WrongValue(amount);
        } else {
            if (msg.value != 0) revert WrongValue(0);
            uint256 held = IERC20(ASSET).balanceOf(address(this));
            SafeERC20.safeTransferFrom(IERC20(ASSET), msg.sender, address(this), amount);
            amount = IERC20(ASSET).balanceOf(address(this)) - held;
        }
        balanceOf[msg.sender] += amount;
        emit Funded(msg.sender, amount);
    }

    /// @inheritdoc IEscrow
    function withdraw(uint256 amount, address receiver) external nonReentrant {
        if (receiver == address(0)) revert ZeroAddress();
        _debit(amount);
        emit Withdrawn(msg.sender, receiver, amount);
        if (ASSET == address(0)) Address.sendValue(payable(receiver), amount);
        else SafeERC20.safeTransfer(IERC20(ASSET), receiver, amount);
    }

    /// @inheritdoc IEscrow
    function submit(
        address server,
        address auditor,
        Terms calldata terms,
        Task[] calldata tasks
    ) external returns (bytes32 batch) {
        if (server == address(0) || auditor == address(0)) revert ZeroAddress();
        if (server == auditor || msg.sender == server || msg.sender == auditor) {
            revert PartiesNotDistinct();
        }
        if (terms.maxLot == 0) revert ZeroMaxLot();
        _requireInTime(terms.releaseBy);
        _requireTaskCount(tasks.length);

        uint256 locked = 0;
        for (uint256 i; i < tasks.length; ++i) {
            Task calldata task = tasks[i];
            if (task.cost == 0 || task.auditCost == 0) revert ZeroCost(i);
            uint256 floor = Odds.leastBudgetUp(task.cost, task.auditCost);
            if (task.budget < floor) revert BudgetBelowFloor(i, floor);
            locked += _lockOf(task);
        }

        batch = _batchId(Parties(msg.sender, server, auditor), terms, BatchTree.root(tasks));
        if (_pending[batch] != 0) revert BatchExists();
        _pending[batch] = SUBMITTED | _firstBits(tasks.length);
        _debit(locked);
        emit Submitted(msg.sender, server, auditor, batch, terms, tasks);
    }

    /// @inheritdoc IEscrow
    function release(
        address client,
        address auditor,
        Selection[] calldata selections,
        Result[] calldata results,
        uint96[] calldata deposits,
        bytes32 salt
    ) external returns (bytes32 id) {
        _requireTaskCount(results.length);
        Parties memory parties = Parties(client, msg.sender, auditor);
        Release memory released;
        released.salt = salt;
        released.lots = new Lot[](deposits.length);
        for (uint256 lot; lot < deposits.length; ++lot) released.lots[lot].deposit = deposits[lot];

        (uint256 revealWindow, uint256[] memory maxLots) = _gather(
            parties,
            selections,
            results,
            released
        );
        _debit(Lots.check(released, maxLots));

        // No need to check that the id is new: each task leaves its batch once.
        id = keccak256(abi.encode(DOMAIN, parties, released));
        uint256 revealBy = block.timestamp + revealWindow;
        _revealBy[id] = revealBy;
        emit Released(client, msg.sender, auditor, id, revealBy, released);
    }

    /// @inheritdoc IEscrow
    function reveal(
        Parties calldata parties,
        Release calldata released,
        bytes32[] calldata secrets,
        uint256 challenges
    ) external {
        if (msg.sender != parties.client) revert WrongCaller(parties.client);
        (bytes32 id, uint256 revealBy) = _takeRelease(parties, released);
        _requireInTime(revealBy);
        Lot[] calldata lots = released.lots;
        if (secrets.length != lots.length) revert LengthMismatch(lots.length);
        if (challenges >> released.claims.length != 0) revert UnknownChallenge();

        uint256[] memory points = new uint256[](secrets.length);
        for (uint256 lot; lot < secrets.length; ++lot) {
            bytes32 seal = keccak256(abi.encode(DOMAIN, msg.sender, secrets[lot]));
            if (seal != lots[lot].seal) revert WrongSecret(lot);
            points[lot] = uint256(Hashes.efficientKeccak256(secrets[lot], _lotId(id, lot))) >> 128;
        }
        uint256 drawn = Lots.draw(released, points);
        _settle(parties, released, id, drawn | challenges, drawn);
        emit Settled(parties.client, parties.server, parties.auditor, id, true);
    }

    /// @inheritdoc IEscrow
    function verdict(Parties calldata parties, Audit calldata audit, bytes32 outputHash) external {
        if (msg.sender != parties.auditor) revert WrongCaller(parties.auditor);
        _requireInTime(_takeAudit(parties, audit));
        bool matches = Hashes.efficientKeccak256(audit.task, outputHash) == audit.commitment;
        balanceOf[parties.auditor] += audit.auditCost;
        balanceOf[matches ? parties.server : parties.client] += audit.wage;
        _close(parties, audit, matches ? Outcome.Match : Outcome.Mismatch, outputHash);
    }

    /// @inheritdoc IEscrow
    function refund(Parties calldata parties, Selection calldata selection) external {
        (bytes32 batch, uint256 taken) = _takeTasks(parties, selection);
        if (msg.sender != parties.server) _requireLate(selection.terms.releaseBy);
        uint256 locked = 0;
        for (uint256 i; i < selection.leaves.length; ++i) {
            locked += _lockOf(selection.leaves[i].task);
        }
        balanceOf[parties.client] += locked;
        emit Refunded(parties.client, parties.server, parties.auditor, batch, taken);
    }

    /// @inheritdoc IEscrow
    function expireRelease(Parties calldata parties, Release calldata released) external {
        (bytes32 id, uint256 revealBy) = _takeRelease(parties, released);
        _requireLate(revealBy);
        _settle(parties, released, id, _firstBits(released.claims.length), 0);
        emit Settled(parties.client, parties.server, parties.auditor, id, false);
    }

    /// @inheritdoc IEscrow
    function expireAudit(Parties calldata parties, Audit calldata audit) external {
        _requireLate(_takeAudit(parties, audit));
        balanceOf[parties.client] += audit.auditCost;
        balanceOf[audit.drawn ? parties.client : parties.server] += audit.wage;
        _close(parties, audit, audit.drawn ? Outcome.Void : Outcome.Lapsed, 0);
    }

    /// @dev Takes the selected tasks out of their batches and fills in `released` from them.
    /// Returns the longest reveal window, and the lot limit of each claim.
    function _gather(
        Parties memory parties,
        Selection[] calldata selections,
        Result[] calldata results,
        Release memory released
    ) private returns (uint256 revealWindow, uint256[] memory maxLots) {
        uint256 count = 0;
        for (uint256 s; s < selections.length; ++s) count += selections[s].leaves.length;
        if (results.length != count) revert LengthMismatch(count);
        released.claims = new Claim[](count);
        maxLots = new uint256[](count);

        uint256 position = 0;
        for (uint256 s; s < selections.length; ++s) {
            (bytes32 batch, ) = _takeTasks(parties, selections[s]);
            Terms memory terms = selections[s].terms;
            _requireInTime(terms.releaseBy);
            if (terms.revealWindow > revealWindow) revealWindow = terms.revealWindow;
            if (terms.auditWindow > released.auditWindow) released.auditWindow = terms.auditWindow;

            Leaf[] calldata leaves = selections[s].leaves;
            for (uint256 i; i < leaves.length; ++i) {
                _addClaim(released, position, batch, leaves[i], results[position]);
                maxLots[position++] = terms.maxLot;
            }
        }
    }

    /// @dev Clears the bits of the selected tasks, each of which must be pending.
    function _takeTasks(
        Parties memory parties,
        Selection calldata selection
    ) private returns (bytes32 batch, uint256 taken) {
        Leaf[] calldata leaves = selection.leaves;
        _requireTaskCount(leaves.length);
        batch = _batchId(parties, selection.terms, BatchTree.provedRoot(selection));
        uint256 pending = _pending[batch];
        // No need to keep an index off the `SUBMITTED` bit: no leaf of a real batch has that index.
        for (uint256 i; i < leaves.length; ++i) {
            uint256 bit = 1 << leaves[i].index;
            if (pending & bit == 0) revert TaskNotPending(leaves[i].index);
            pending ^= bit;
            taken |= bit;
        }
        _pending[batch] = pending;
    }

    function _takeRelease(
        Parties calldata parties,
        Release calldata released
    ) private returns (bytes32 id, uint256 revealBy) {
        id = keccak256(abi.encode(DOMAIN, parties, released));
        revealBy = _revealBy[id];
        if (revealBy == 0) revert ReleaseNotOpen();
        delete _revealBy[id];
    }

    function _takeAudit(
        Parties calldata parties,
        Audit calldata audit
    ) private returns (uint256 verdictBy) {
        bytes32 id = keccak256(abi.encode(parties, audit));
        verdictBy = _verdictBy[id];
        if (verdictBy == 0) revert AuditNotOpen();
        delete _verdictBy[id];
    }

    /// @dev Opens an audit for each claim in `audited` and pays for the rest. What stays locked is
    /// the wage and fee of each audit, and the deposit of each lot that has one.
    function _settle(
        Parties calldata parties,
        Release calldata released,
        bytes32 id,
        uint256 audited,
        uint256 drawn
    ) private {
        uint256 toClient = released.budget;
        uint256 toServer = 0;
        uint256 heldLots = 0;
        Claim[] calldata claims = released.claims;
        for (uint256 i; i < claims.length; ++i) {
            Claim calldata claim = claims[i];
            toClient -= claim.result.wage;
            if (_has(audited, i)) {
                heldLots |= 1 << claim.result.lot;
                _open(parties, released, id, claim, _has(drawn, i));
            } else {
                toClient += claim.auditCost;
                toServer += claim.result.wage;
            }
        }
        Lot[] calldata lots = released.lots;
        for (uint256 lot; lot < lots.length; ++lot) {
            if (!_has(heldLots, lot)) toServer += lots[lot].deposit;
        }
        balanceOf[parties.client] += toClient;
        balanceOf[parties.server] += toServer;
    }

    function _open(
        Parties calldata parties,
        Release calldata released,
        bytes32 id,
        Claim calldata claim,
        bool drawn
    ) private {
        Result calldata result = claim.result;
        bytes32 lot = _lotId(id, result.lot);
        _stakes[lot] = Stake(released.lots[result.lot].deposit, _stakes[lot].audits + 1);

        Audit memory audit = Audit({
            task: claim.task,
            lot: lot,
            commitment: result.commitment,
            wage: result.wage,
            auditCost: claim.auditCost,
            drawn: drawn
        });
        uint256 verdictBy = block.timestamp + released.auditWindow;
        _verdictBy[keccak256(abi.encode(parties, audit))] = verdictBy;
        emit AuditOpened(parties.client, parties.server, parties.auditor, verdictBy, audit);
    }

    /// @dev The deposit leaves its lot once: on the first mismatch, or else with the last audit.
    function _close(
        Parties calldata parties,
        Audit calldata audit,
        Outcome outcome,
        bytes32 outputHash
    ) private {
        Stake storage stake = _stakes[audit.lot];
        bool slashed = outcome == Outcome.Mismatch;
        uint256 deposit = 0;
        if (--stake.audits == 0 || slashed) {
            deposit = stake.deposit;
            stake.deposit = 0;
            balanceOf[slashed ? parties.client : parties.server] += deposit;
        }
        emit AuditClosed(
            parties.client,
            parties.server,
            parties.auditor,
            audit.task,
            outcome,
            outputHash,
            deposit
        );
    }

    function _debit(uint256 amount) private {
        uint256 balance = balanceOf[msg.sender];
        if (balance < amount) revert InsufficientBalance(balance, amount);
        balanceOf[msg.sender] = balance - amount;
    }

    function _batchId(
        Parties memory parties,
        Terms calldata terms,
        bytes32 root
    ) private view returns (bytes32) {
        return keccak256(abi.encode(DOMAIN, parties, terms, root));
    }

    function _requireInTime(uint256 deadline) private view {
        if (block.timestamp > deadline) revert DeadlinePassed(deadline);
    }

    function _requireLate(uint256 deadline) private view {
        if (block.timestamp <= deadline) revert DeadlineNotPassed(deadline);
    }

    function _requireTaskCount(uint256 count) private pure {
        if (count == 0 || count > MAX_TASKS) revert BadTaskCount(count);
    }

    function _addClaim(
        Release memory released,
        uint256 position,
        bytes32 batch,
        Leaf calldata leaf,
        Result calldata result
    ) private pure {
        if (result.lot >= released.lots.length) revert UnknownLot(result.lot);
        Lot memory lot = released.lots[result.lot];
        // A seal of zero has no secret, so passing over one takes nothing from the client.
        if (lot.seal == 0) lot.seal = leaf.task.seal;

        Claim memory claim = released.claims[position];
        claim.task = Hashes.efficientKeccak256(batch, bytes32(uint256(leaf.index)));
        claim.cost = leaf.task.cost;
        claim.auditCost = leaf.task.auditCost;
        claim.result = result;
        released.budget += leaf.task.budget;
    }

    function _lockOf(Task calldata task) private pure returns (uint256) {
        return uint256(task.budget) + task.auditCost;
    }

    function _lotId(bytes32 id, uint256 lot) private pure returns (bytes32) {
        return Hashes.efficientKeccak256(id, bytes32(lot));
    }

    function _firstBits(uint256 count) private pure returns (uint256) {
        return (1 << count) - 1;
    }

    function _has(uint256 bits, uint256 index) private pure returns (bool) {
        return (bits >> index) & 1 == 1;
    }
}
