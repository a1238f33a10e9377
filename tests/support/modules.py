"""Small WASI modules, for the sandbox's tests and for sending through a real server and auditor."""

from pathlib import Path

from wasmtime import wat2wasm

from bondwork._work.spec import MIB, Limits, Work

WORDCOUNT = (Path(__file__).parents[2] / "examples/wordcount/wordcount.wasm").read_bytes()

_IMPORTS = {
    "args_get": "i32 i32",
    "args_sizes_get": "i32 i32",
    "clock_time_get": "i32 i64 i32",
    "environ_sizes_get": "i32 i32",
    "fd_close": "i32",
    "fd_fdstat_get": "i32 i32",
    "fd_filestat_get": "i32 i32",
    "fd_prestat_get": "i32 i32",
    "fd_read": "i32 i32 i32 i32",
    "fd_seek": "i32 i64 i32 i32",
    "fd_write": "i32 i32 i32 i32",
    "path_open": "i32 i32 i32 i32 i32 i64 i64 i32 i32",
    "poll_oneoff": "i32 i32 i32 i32",
    "random_get": "i32 i32",
    "sock_accept": "i32 i32 i32",
}


def wat(text):
    return bytes(wat2wasm(text))


def module(body, more="", memory="1"):
    """A module whose _start is `body`. $write and $emit use the first 32 bytes of memory."""
    imports = "".join(
        f'(import "wasi_snapshot_preview1" "{name}" (func ${name} (param {params}) (result i32)))'
        for name, params in _IMPORTS.items()
    )
    return wat(f"""(module {imports}
      (import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))
      (memory (export "memory") {memory})
      (func $write (param $fd i32) (param $at i32) (param $size i32)
        (i32.store (i32.const 0) (local.get $at))
        (i32.store (i32.const 4) (local.get $size))
        (drop (call $fd_write (local.get $fd) (i32.const 0) (i32.const 1) (i32.const 8))))
      (func $emit (param i32)
        (i32.store (i32.const 16) (local.get 0))
        (call $write (i32.const 1) (i32.const 16) (i32.const 4)))
      {more}
      (func (export "_start") (local $i i32) {body}))""")


def show(at, size):
    return f"(call $write (i32.const 1) (i32.const {at}) (i32.const {size}))"


def recursion(depth):
    return module(
        f"(call $emit (call $down (i32.const {depth})))",
        """(func $down (param $n i32) (result i32)
             (if (i32.eqz (local.get $n)) (then (return (i32.const 0))))
             (i32.add (call $down (i32.sub (local.get $n) (i32.const 1))) (i32.const 1)))""",
    )


ECHO = module("""(loop $more
  (i64.store (i32.const 32) (i64.const 0x0000f000_00000400))
  (drop (call $fd_read (i32.const 0) (i32.const 32) (i32.const 1) (i32.const 40)))
  (call $write (i32.const 1) (i32.const 1024) (i32.load (i32.const 40)))
  (br_if $more (i32.load (i32.const 40))))""")

CLOCK = module(f"""
  (drop (call $clock_time_get (i32.const 0) (i64.const 0) (i32.const 64)))
  (drop (call $clock_time_get (i32.const 1) (i64.const 0) (i32.const 72))) {show(64, 16)}""")

RANDOM = module(f"""
  (drop (call $random_get (i32.const 64) (i32.const 16)))
  (drop (call $random_get (i32.const 80) (i32.const 16))) {show(64, 32)}""")

# Sleeps for a day, then writes the time.
SLEEP = module(f"""
  (i64.store (i32.const 152) (i64.const 86_400_000_000_000))
  (drop (call $poll_oneoff (i32.const 128) (i32.const 256) (i32.const 1) (i32.const 32)))
  (drop (call $clock_time_get (i32.const 0) (i64.const 0) (i32.const 64))) {show(64, 8)}""")

ENDLESS_LOOP = module("(loop $again (br $again))")

# Grows until it is refused, touching every page, then writes how many pages it has.
MEMORY_GRAB = module("""(loop $more
    (i32.store (i32.sub (i32.shl (memory.size) (i32.const 16)) (i32.const 4)) (i32.const 1))
    (br_if $more (i32.ne (memory.grow (i32.const 1)) (i32.const -1))))
  (call $emit (memory.size))""")

ENDLESS_RECURSION = recursion(-1)
TRAP = module("(call $emit (i32.const 1)) unreachable")
EXIT_3 = module("(call $emit (i32.const 1)) (call $exit (i32.const 3))")
STDOUT_FLOOD = module(f"(loop $again {show(0, 65536)} (br $again))")
STDERR_FLOOD = module("(loop (call $write (i32.const 2) (i32.const 0) (i32.const 65536)) (br 0))")

# NaNs whose sign and payload the standard leaves to the processor. Zero comes from memory so that
# the compiler cannot work them out.
NANS = module(f"""
  (f32.store (i32.const 64) (f32.div (f32.load (i32.const 200)) (f32.load (i32.const 200))))
  (f32.store (i32.const 68) (f32.add (f32.const -nan:0x1234) (f32.load (i32.const 200))))
  (f64.store (i32.const 72) (f64.sqrt (f64.sub (f64.load (i32.const 200)) (f64.const 1))))
  (v128.store (i32.const 80) (f32x4.div (v128.load (i32.const 200)) (v128.load (i32.const 200))))
  {show(64, 32)}""")


def copier(source, target):
    """Copies up to 60,000 bytes of a file to another, and writes the error number of each open."""
    opening = """(call $emit (call $path_open (i32.const 3) (i32.const 1) (i32.const {})
      (i32.const {}) (i32.const {}) (i64.const 66) (i64.const 0) (i32.const 0) (i32.const 44)))"""
    return module(
        f"""{opening.format(100, len(source), 0)} {opening.format(500, len(target), 9)}
        (i64.store (i32.const 32) (i64.const 0x0000ea60_00000400))
        (drop (call $fd_read (i32.const 4) (i32.const 32) (i32.const 1) (i32.const 40)))
        (call $write (i32.const 5) (i32.const 1024) (i32.load (i32.const 40)))""",
        f'(data (i32.const 100) "{source}") (data (i32.const 500) "{target}")',
    )


def slow_to_compile(seed=0):
    """Takes many ticks of the timer that bounds the compiler."""
    loops = "(loop (br_if 0 (i32.load (i32.const 200))))" * 100
    return module(f"(call $emit (i32.const {seed}))", f"(func {loops})" * 60)


SMALL = Limits(fuel=10_000_000, memory=8 * MIB, output=100_000)

# Tasks that try to tell one machine from another, each with the status that it must end with.
UNRULY = {
    name: (Work(program, b"input", SMALL), status)
    for name, program, status in [
        ("clock", CLOCK, "ok"),
        ("random", RANDOM, "ok"),
        ("sleep", SLEEP, "ok"),
        ("nans", NANS, "ok"),
        ("memory-grab", MEMORY_GRAB, "ok"),
        ("endless-loop", ENDLESS_LOOP, "out-of-fuel"),
        ("endless-recursion", ENDLESS_RECURSION, "stack-overflow"),
        ("stdout-flood", STDOUT_FLOOD, "output-too-large"),
        ("stderr-flood", STDERR_FLOOD, "out-of-fuel"),
        ("trap", TRAP, "trap"),
        ("exit", EXIT_3, "exit-3"),
        ("text", b"(module)", "invalid-module"),
    ]
}
