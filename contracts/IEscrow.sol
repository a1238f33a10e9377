// SPDX-License-Identifier: MIT
pragma solidity ^0.8.24;

/// @notice The three different accounts that a task is between.
struct Parties {
    address client;
    address server;
    address auditor;
}

/// @notice What a client asks for a whole batch.
/// @param releaseBy The last timestamp at which a task may be released.
/// @param revealWindow The seconds that the client has from a release to reveal.
/// @param auditWindow The seconds that the auditor has from the opening of an audit to its verdict.
/// @param maxLot The most tasks that may be in a lot with one of these, itself included.
/// Zero marks a metered batch: see `IMeteredEscrow`.
struct Terms {
    uint40 releaseBy;
    uint32 revealWindow;
    uint32 auditWindow;
    uint8 maxLot;
}

/// @notice One computation, as the client submits it.
/// @param work The hash of the program, its input and its limits.
/// @param seal `keccak256(abi.encode(DOMAIN, client, secret))`, for a secret used by no other task.
/// @param cost What the server saves by not computing it.
/// @param auditCost The auditor's fee.
/// @param budget The most that the client pays on average, wage and audits together.
struct Task {
    bytes32 work;
    bytes32 seal;
    uint96 cost;
    uint96 auditCost;
    uint96 budget;
}

/// @notice A task and its place in its batch. Its id is `keccak256(abi.encode(batch, index))`.
struct Leaf {
    uint8 index;
    Task task;
}

/// @notice Some tasks of one batch, by rising index, with a Merkle multiproof that they are in it.
struct Selection {
    Terms terms;
    Leaf[] leaves;
    bytes32[] proof;
    bool[] proofFlags;
}

/// @notice What the server says of one task that it releases.
/// @param commitment `keccak256(abi.encode(task id, output hash))`.
/// @param lot The index of the task's lot among the release's deposits.
struct Result {
    bytes32 commitment;
    uint96 wage;
    uint8 lot;
}

/// @notice Tasks under one deposit and one draw.
/// @param seal That of the lot's first task, whose secret makes the draw.
struct Lot {
    bytes32 seal;
    uint96 deposit;
}

/// @notice A released task: all that the draw and the payout need of it.
struct Claim {
    bytes32 task;
    uint96 cost;
    uint96 auditCost;
    Result result;
}

/// @notice A release, as `Released` gives it. Only its hash is stored.
/// @dev The draw depends on this hash, so it holds nothing that a block's proposer chooses.
/// @param budget The sum of its tasks' budgets.
struct Release {
    bytes32 salt;
    uint256 budget;
    uint32 auditWindow;
    Lot[] lots;
    Claim[] claims;
}

/// @notice An audit, as `AuditOpened` gives it. Only its hash is stored.
/// @param lot `keccak256(abi.encode(release id, index of the lot))`.
/// @param drawn False for a challenge or a missed reveal.
struct Audit {
    bytes32 task;
    bytes32 lot;
    bytes32 commitment;
    uint96 wage;
    uint96 auditCost;
    bool drawn;
}

/// @notice How an audit ended. `Void` and `Lapsed` are an auditor's silence on a drawn task and on
/// any other.
enum Outcome {
    Match,
    Mismatch,
    Void,
    Lapsed
}

/// @title The Bondwork escrow
/// @notice Holds clients' budgets and servers' deposits in one asset, draws tasks for audit, and
/// pays or slashes. It has no owner, pause, upgrade or fee. Every payout is a credit to a balance.
/// A party may act up to and including its deadline, and anyone may trigger its timeout after it.
/// @dev Assumed of a token: the escrow's holding falls only by the escrow's own transfers, and by
/// no more than the amount sent (so no rebasing); and it does not freeze the escrow. It may return
/// no value, take a fee out of a transfer, or call back. Tokens sent other than by `fund` are lost.
/// On a fork with another chain id, `submit` and `release` are refused and every exit stays open.
interface IEscrow {
    /// @notice `amount` arrived and was credited to `account`.
    event Funded(address indexed account, uint256 amount);

    /// @notice `amount` left the balance of `account` for `receiver`.
    event Withdrawn(address indexed account, address indexed receiver, uint256 amount);

    /// @notice A batch was submitted, locking `budget + auditCost` for each task.
    event Submitted(
        address indexed client,
        address indexed server,
        address indexed auditor,
        bytes32 batch,
        Terms terms,
        Task[] tasks
    );

    /// @notice The unreleased tasks of `batch` whose bits are set in `tasks` were refunded.
    event Refunded(
        address indexed client,
        address indexed server,
        address indexed auditor,
        bytes32 batch,
        uint256 tasks
    );

    /// @notice The server committed to results and locked its deposits.
    event Released(
        address indexed client,
        address indexed server,
        address indexed auditor,
        bytes32 id,
        uint256 revealBy,
        Release release
    );

    /// @notice A task went to the auditor: one of the release that is being settled, or a metered
    /// task as it is released.
    event AuditOpened(
        address indexed client,
        address indexed server,
        address indexed auditor,
        uint256 verdictBy,
        Audit audit
    );

    /// @notice Follows a release's `AuditOpened` events. Each of its other tasks was paid, each lot
    /// with no audit got its deposit back, and the client got back what it can no longer owe.
    event Settled(
        address indexed client,
        address indexed server,
        address indexed auditor,
        bytes32 id,
        bool revealed
    );

    /// @notice An audit ended. `deposit` is what left the lot with it: for the client on a
    /// mismatch, else for the server. `outputHash` is the auditor's, or zero if it was silent.
    event AuditClosed(
        address indexed client,
        address indexed server,
        address indexed auditor,
        bytes32 task,
        Outcome outcome,
        bytes32 outputHash,
        uint256 deposit
    );

    error AssetNotContract(address asset);
    error WrongValue(uint256 expected);
    error WrongChain(uint256 expected);
    error ZeroAddress();
    error ReceiverIsEscrow();
    error InsufficientBalance(uint256 balance, uint256 needed);
    error PartiesNotDistinct();
    error BadTaskCount(uint256 count);
    error ZeroMaxLot();
    error ZeroCost(uint256 index);
    error BudgetBelowFloor(uint256 index, uint256 floor);
    error BatchExists();
    error IndexNotRising(uint256 index);
    error TasksNotPending(uint256 tasks);
    error DeadlinePassed(uint256 deadline);
    error DeadlineNotPassed(uint256 deadline);
    error LengthMismatch(uint256 expected);
    error UnknownLot(uint256 lot);
    error EmptyLot(uint256 lot);
    error LotTooLarge(uint256 lot, uint256 maxLot);
    error LotOverdrawn(uint256 lot);
    error WageBelowCost(uint256 position, uint256 cost);
    error DepositBelowAuditCost(uint256 position, uint256 auditCost);
    error OverBudget(uint256 outlay, uint256 budget);
    error WrongCaller(address expected);
    error ReleaseNotOpen();
    error WrongSecret(uint256 lot);
    error UnknownChallenge();
    error AuditNotOpen();

    /// @notice Adds to the caller's balance what arrives of `amount`.
    /// @dev Send `amount` as value for the native coin; approve it first for a token.
    function fund(uint256 amount) external payable;

    /// @notice Sends `amount` of the caller's balance to `receiver`.
    function withdraw(uint256 amount, address receiver) external;

    /// @notice The caller, as client, offers 1 to `MAX_TASKS` tasks to `server`.
    /// @dev Locks `budget + auditCost` a task, since the real outlay is not the average one. The
    /// same batch can never be submitted twice.
    function submit(
        address server,
        address auditor,
        Terms calldata terms,
        Task[] calldata tasks
    ) external returns (bytes32 batch);

    /// @notice The caller, as server, commits to the results of 1 to `MAX_TASKS` tasks and locks a
    /// deposit for each lot. The longest windows of the batches apply.
    /// @param results One for each leaf of `selections`, in their order.
    /// @param salt Random, so that the client cannot have chosen its secrets against this release.
    function release(
        address client,
        address auditor,
        Selection[] calldata selections,
        Result[] calldata results,
        uint96[] calldata deposits,
        bytes32 salt
    ) external returns (bytes32 id);

    /// @notice The client opens each lot's seal. The tasks drawn or challenged go to the auditor,
    /// and the rest are paid.
    /// @dev Reveal only once the release cannot be undone by a reorg: a server that knows a secret
    /// and can release again steers the draw.
    /// @param secrets One for each lot.
    /// @param challenges Bit `i` sends claim `i` to the auditor, at the client's cost.
    function reveal(
        Parties calldata parties,
        Release calldata released,
        bytes32[] calldata secrets,
        uint256 challenges
    ) external;

    /// @notice The auditor gives the hash of its own output, and earns its fee. On a match the
    /// server is paid; otherwise the client gets the wage back and takes the lot's deposit.
    function verdict(Parties calldata parties, Audit calldata audit, bytes32 outputHash) external;

    /// @notice Refunds unreleased tasks in full. Anyone may call it after `releaseBy`, and the
    /// server at any time, to give up tasks without making the client wait.
    /// @dev Passes over selected tasks that are already released or refunded, unless all are.
    function refund(Parties calldata parties, Selection calldata selection) external;

    /// @notice Sends every task of a release that the client did not reveal to the auditor.
    function expireRelease(Parties calldata parties, Release calldata released) external;

    /// @notice Ends an audit with no verdict. The client gets the fee back. A drawn task is void,
    /// so its wage goes back too; for any other, the server is paid.
    function expireAudit(Parties calldata parties, Audit calldata audit) external;

    /// @notice What `account` may withdraw or lock.
    function balanceOf(address account) external view returns (uint256);

    /// @notice A bit for each task of `batch` that is neither released nor refunded.
    function pendingTasks(bytes32 batch) external view returns (uint256);

    /// @notice The last timestamp at which the release `id` may be revealed, or zero unless it is
    /// open. With it a client can confirm a release on any node, before that node sees a secret.
    /// @param id `keccak256(abi.encode(DOMAIN, parties, release))`.
    function revealDeadline(bytes32 id) external view returns (uint256);

    /// @notice The last timestamp for a verdict on the audit `id`, or zero unless it is open.
    /// @param id `keccak256(abi.encode(parties, audit))`.
    function verdictDeadline(bytes32 id) external view returns (uint256);

    /// @notice The ERC-20 that this escrow holds, or zero for the native coin.
    function ASSET() external view returns (address);

    /// @notice The hash of the chain id and this address, which goes into every id and seal.
    function DOMAIN() external view returns (bytes32);

    /// @notice The block of the deployment: where a reader of events starts.
    function FIRST_BLOCK() external view returns (uint256);

    /// @notice The most tasks in a batch, and in a release.
    function MAX_TASKS() external view returns (uint256);

    /// @notice 1, or 2 for an escrow that is also an `IMeteredEscrow`. Both have all of this
    /// interface, with the same hashes.
    function VERSION() external view returns (uint256);
}
