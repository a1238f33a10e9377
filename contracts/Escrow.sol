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
import {IMeteredEscrow} from "./IMeteredEscrow.sol";
import {BatchTree} from "./libraries/BatchTree.sol";
import {Bills} from "./libraries/Bills.sol";
import {Draft, Drafts} from "./libraries/Drafts.sol";
import {Draw} from "./libraries/Draw.sol";
import {Odds} from "./libraries/Odds.sol";

/// @title The Bondwork escrow
/// @notice See `IEscrow` and `IMeteredEscrow`.
/// @dev Storage holds one word for each batch, open release, open audit and lot under audit, keyed
/// by the hash of its details. Callers pass the details back, and wrong ones find an empty word.
/// Only `fund` and `withdraw` call out, so only they need a guard against re-entry.
contract Escrow is IMeteredEscrow, ReentrancyGuard {
    /// @dev A lot under audit: its deposit, or zero once slashed, and its open audits.
    struct Stake {
        uint96 deposit;
        uint8 audits;
    }

    /// @inheritdoc IEscrow
    uint256 public constant VERSION = 2;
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
    uint256 private immutable CHAIN_ID;

    /// @dev One more than the balance, or zero if never used. A server that stakes all it has
    /// would otherwise empty its word, and pay 20,000 gas to fill it again at each payout.
    mapping(address account => uint256) private _balances;
    /// @dev `SUBMITTED`, and a bit for each task that is neither released nor refunded.
    mapping(bytes32 batch => uint256) private _pending;
    /// @inheritdoc IEscrow
    mapping(bytes32 id => uint256) public revealDeadline;
    /// @inheritdoc IEscrow
    mapping(bytes32 id => uint256) public verdictDeadline;
    mapping(bytes32 lot => Stake) private _stakes;

    /// @notice Fixes the asset for good: an ERC-20, or zero for the native coin.
    constructor(address asset) {
        if (asset != address(0) && asset.code.length == 0) revert AssetNotContract(asset);
        ASSET = asset;
        DOMAIN = keccak256(abi.encode(block.chainid, address(this)));
        FIRST_BLOCK = block.number;
        CHAIN_ID = block.chainid;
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
        _credit(msg.sender, amount);
        emit Funded(msg.sender, amount);
    }

    /// @inheritdoc IEscrow
    function withdraw(uint256 amount, address receiver) external nonReentrant {
        if (receiver == address(0)) revert ZeroAddress();
        if (receiver == address(this)) revert ReceiverIsEscrow();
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
        _requireHomeChain();
        _requireThreeParties(server, auditor);
        if (terms.maxLot == 0) revert ZeroMaxLot();
        batch = _putBatch(Parties(msg.sender, server, auditor), terms, tasks);
        _debit(_checkTasks(tasks));
        emit Submitted(msg.sender, server, auditor, batch, terms, tasks);
    }

    /// @inheritdoc IMeteredEscrow
    function submitMetered(
        address server,
        address auditor,
        Terms calldata terms,
        Task[] calldata tasks
    ) external returns (bytes32 batch) {
        _requireHomeChain();
        _requireThreeParties(server, auditor);
        // `release` cannot take such a batch, since no lot is small enough for it.
        if (terms.maxLot != 0) revert NotMetered();
        batch = _putBatch(Parties(msg.sender, server, auditor), terms, tasks);
        _debit(Bills.checkBounds(tasks));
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
        _requireHomeChain();
        _requireTaskCount(results.length);
        Draft memory draft = Drafts.start(deposits, results.length, salt);
        Parties memory parties = Parties(client, msg.sender, auditor);
        _gather(parties, selections, results, draft);
        _debit(Drafts.finish(draft));
        return _putRelease(parties, draft.release, block.timestamp + draft.revealWindow);
    }

    /// @inheritdoc IMeteredEscrow
    function releaseMetered(
        address client,
        address auditor,
        Selection calldata selection,
        bytes32 commitment,
        uint96 wage,
        uint96 fee
    ) external returns (bytes32 task) {
        _requireHomeChain();
        if (selection.terms.maxLot != 0) revert NotMetered();
        if (selection.leaves.length != 1) revert LengthMismatch(1);
        Parties memory parties = Parties(client, msg.sender, auditor);
        Leaf calldata leaf = selection.leaves[0];
        task = keccak256(abi.encode(_takeTasks(parties, selection), leaf.index));
        _credit(client, Bills.check(leaf.task, wage, fee));
        _debit(fee);

        Audit memory audit = Audit({
            task: task,
            lot: _lotId(task, 0),
            commitment: commitment,
            wage: wage,
            auditCost: fee,
            drawn: true
        });
        _stakes[audit.lot] = Stake(fee, 1);
        _putAudit(parties, audit, selection.terms.auditWindow);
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
        if (challenges >> released.claims.length != 0) revert UnknownChallenge();
        uint256 drawn = Draw.pick(released, _points(id, released.lots, secrets));
        _settle(parties, released, id, drawn | challenges, drawn);
        emit Settled(parties.client, parties.server, parties.auditor, id, true);
    }

    /// @inheritdoc IEscrow
    function verdict(Parties calldata parties, Audit calldata audit, bytes32 outputHash) external {
        if (msg.sender != parties.auditor) revert WrongCaller(parties.auditor);
        _requireInTime(_takeAudit(parties, audit));
        bool matches = Hashes.efficientKeccak256(audit.task, outputHash) == audit.commitment;
        _credit(parties.auditor, audit.auditCost);
        _credit(matches ? parties.server : parties.client, audit.wage);
        _close(parties, audit, matches ? Outcome.Match : Outcome.Mismatch, outputHash);
    }

    /// @inheritdoc IEscrow
    function refund(Parties calldata parties, Selection calldata selection) external {
        (bytes32 batch, uint256 tasks) = _locate(parties, selection);
        // Tasks that are gone are passed over, or a stranger could block this by refunding one.
        uint256 taken = tasks & _pending[batch];
        if (taken == 0) revert TasksNotPending(tasks);
        if (msg.sender != parties.server) _requireLate(selection.terms.releaseBy);

        _pending[batch] ^= taken;
        uint256 locked = 0;
        for (uint256 i; i < selection.leaves.length; ++i) {
            Leaf calldata leaf = selection.leaves[i];
            if (_has(taken, leaf.index)) locked += uint256(leaf.task.budget) + leaf.task.auditCost;
        }
        _credit(parties.client, locked);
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
        _credit(parties.client, audit.auditCost);
        _credit(audit.drawn ? parties.client : parties.server, audit.wage);
        _close(parties, audit, audit.drawn ? Outcome.Void : Outcome.Lapsed, 0);
    }

    /// @inheritdoc IEscrow
    function pendingTasks(bytes32 batch) external view returns (uint256) {
        return _pending[batch] & ~SUBMITTED;
    }

    /// @inheritdoc IEscrow
    function balanceOf(address account) public view returns (uint256) {
        uint256 stored = _balances[account];
        // Zero marks a word that was never written, and is no amount.
        // slither-disable-next-line incorrect-equality
        return stored == 0 ? 0 : stored - 1;
    }

    /// @dev Moves the selected tasks out of their batches and into `draft`.
    function _gather(
        Parties memory parties,
        Selection[] calldata selections,
        Result[] calldata results,
        Draft memory draft
    ) private {
        uint256 count = 0;
        for (uint256 s; s < selections.length; ++s) count += selections[s].leaves.length;
        if (results.length != count) revert LengthMismatch(count);

        for (uint256 s; s < selections.length; ++s) {
            Selection calldata selection = selections[s];
            Drafts.add(draft, _takeTasks(parties, selection), selection, results);
        }
    }

    function _putBatch(
        Parties memory parties,
        Terms calldata terms,
        Task[] calldata tasks
    ) private returns (bytes32 batch) {
        _requireInTime(terms.releaseBy);
        _requireTaskCount(tasks.length);
        batch = _batchId(parties, terms, BatchTree.root(tasks));
        if (_pending[batch] != 0) revert BatchExists();
        _pending[batch] = SUBMITTED | _firstBits(tasks.length);
    }

    /// @dev Takes the selected tasks out of their batch for a release, and returns the batch's id.
    function _takeTasks(
        Parties memory parties,
        Selection calldata selection
    ) private returns (bytes32) {
        (bytes32 batch, uint256 tasks) = _locate(parties, selection);
        uint256 gone = tasks & ~_pending[batch];
        if (gone != 0) revert TasksNotPending(gone);
        _pending[batch] ^= tasks;
        _requireInTime(selection.terms.releaseBy);
        return batch;
    }

    /// @dev The batch that `selection` belongs to, if any, and a bit for each selected task.
    /// No need to keep an index off the `SUBMITTED` bit: no leaf of a real batch has that index.
    function _locate(
        Parties memory parties,
        Selection calldata selection
    ) private view returns (bytes32 batch, uint256 tasks) {
        _requireTaskCount(selection.leaves.length);
        bytes32 root;
        (root, tasks) = BatchTree.prove(selection);
        batch = _batchId(parties, selection.terms, root);
    }

    function _putRelease(
        Parties memory parties,
        Release memory released,
        uint256 revealBy
    ) private returns (bytes32 id) {
        // No need to check that the id is new: each task leaves its batch once.
        id = keccak256(abi.encode(DOMAIN, parties, released));
        revealDeadline[id] = revealBy;
        emit Released(parties.client, parties.server, parties.auditor, id, revealBy, released);
    }

    function _takeRelease(
        Parties calldata parties,
        Release calldata released
    ) private returns (bytes32 id, uint256 revealBy) {
        id = keccak256(abi.encode(DOMAIN, parties, released));
        revealBy = revealDeadline[id];
        // Zero marks no entry, and is no time.
        // slither-disable-next-line incorrect-equality
        if (revealBy == 0) revert ReleaseNotOpen();
        delete revealDeadline[id];
    }

    function _putAudit(Parties memory parties, Audit memory audit, uint256 window) private {
        uint256 verdictBy = block.timestamp + window;
        verdictDeadline[keccak256(abi.encode(parties, audit))] = verdictBy;
        emit AuditOpened(parties.client, parties.server, parties.auditor, verdictBy, audit);
    }

    function _takeAudit(
        Parties calldata parties,
        Audit calldata audit
    ) private returns (uint256 verdictBy) {
        bytes32 id = keccak256(abi.encode(parties, audit));
        verdictBy = verdictDeadline[id];
        // Zero marks no entry, and is no time.
        // slither-disable-next-line incorrect-equality
        if (verdictBy == 0) revert AuditNotOpen();
        delete verdictDeadline[id];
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
        // The wages are within the budget, and a sum of 96-bit amounts is far from overflow.
        unchecked {
            for (uint256 i; i < claims.length; ++i) {
                Claim calldata claim = claims[i];
                uint256 wage = claim.result.wage;
                toClient -= wage;
                if (_has(audited, i)) {
                    heldLots |= 1 << claim.result.lot;
                    _open(parties, released, id, claim, _has(drawn, i));
                } else {
                    toClient += claim.auditCost;
                    toServer += wage;
                }
            }
            toServer += _depositsExcept(released.lots, heldLots);
        }
        _credit(parties.client, toClient);
        _credit(parties.server, toServer);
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
        _putAudit(parties, audit, released.auditWindow);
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
            _credit(slashed ? parties.client : parties.server, deposit);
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

    function _credit(address account, uint256 amount) private {
        _balances[account] = balanceOf(account) + amount + 1;
    }

    function _debit(uint256 amount) private {
        uint256 balance = balanceOf(msg.sender);
        if (balance < amount) revert InsufficientBalance(balance, amount);
        _balances[msg.sender] = balance - amount + 1;
    }

    /// @dev Opens each lot's seal, and returns where its draw falls, below `Odds.CERTAIN`.
    function _points(
        bytes32 id,
        Lot[] calldata lots,
        bytes32[] calldata secrets
    ) private view returns (uint256[] memory points) {
        if (secrets.length != lots.length) revert LengthMismatch(lots.length);
        points = new uint256[](lots.length);
        for (uint256 lot; lot < lots.length; ++lot) {
            bytes32 secret = secrets[lot];
            bytes32 seal = keccak256(abi.encode(DOMAIN, msg.sender, secret));
            if (seal != lots[lot].seal) revert WrongSecret(lot);
            points[lot] = uint256(Hashes.efficientKeccak256(secret, _lotId(id, lot))) >> 128;
        }
    }

    function _batchId(
        Parties memory parties,
        Terms calldata terms,
        bytes32 root
    ) private view returns (bytes32) {
        return keccak256(abi.encode(DOMAIN, parties, terms, root));
    }

    /// @dev After a fork, a secret revealed on one side would let a server steer the other's draw.
    function _requireHomeChain() private view {
        if (block.chainid != CHAIN_ID) revert WrongChain(CHAIN_ID);
    }

    function _requireThreeParties(address server, address auditor) private view {
        if (server == address(0) || auditor == address(0)) revert ZeroAddress();
        if (server == auditor || msg.sender == server || msg.sender == auditor) {
            revert PartiesNotDistinct();
        }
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

    /// @dev Returns what the tasks lock.
    function _checkTasks(Task[] calldata tasks) private pure returns (uint256 locked) {
        for (uint256 i; i < tasks.length; ++i) {
            Task calldata task = tasks[i];
            (uint256 cost, uint256 auditCost) = (task.cost, task.auditCost);
            uint256 budget = task.budget;
            if (cost == 0 || auditCost == 0) revert ZeroCost(i);
            uint256 floor = Odds.leastBudgetUp(cost, auditCost);
            if (budget < floor) revert BudgetBelowFloor(i, floor);
            unchecked {
                locked += budget + auditCost;
            }
        }
    }

    function _depositsExcept(Lot[] calldata lots, uint256 held) private pure returns (uint256 sum) {
        for (uint256 lot; lot < lots.length; ++lot) {
            if (!_has(held, lot)) sum += lots[lot].deposit;
        }
    }

    function _lotId(bytes32 id, uint256 lot) private pure returns (bytes32) {
        return Hashes.efficientKeccak256(id, bytes32(lot));
    }

    function _firstBits(uint256 count) private pure returns (uint256) {
        return (1 << count) - 1;
    }

    function _has(uint256 bits, uint256 index) private pure returns (bool) {
        // A bit, not an amount.
        // slither-disable-next-line incorrect-equality
        return (bits >> index) & 1 == 1;
    }
}
