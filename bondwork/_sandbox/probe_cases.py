"""The probe's module has a case for each class of instruction and each way that a run ends.

The input's one byte selects a case. A case folds what it computes into $sum, which is the output.
"""

from collections.abc import Iterator

# Operands come from memory, so that the compiler cannot work anything out.
_DATA = r"\39\f0\ab\c1\11\7e\03\c0\07\00\90\40\00\00\f8\3f" + r"\85\eb\51\b8\1e\85\db\41" * 2
_ZERO, _ODD, _OTHER = "(i32.load (i32.const 200))", "(i32.const 64)", "(i32.const 72)"
_KEEP = {
    "i32": "i64.extend_i32_u call $keep",
    "i64": "call $keep",
    "f32": "i32.reinterpret_f32 i64.extend_i32_u call $keep",
    "f64": "i64.reinterpret_f64 call $keep",
    "v128": "call $keep_lanes",
}
BULK = {
    "memory.fill": "(i32.const 300) (i32.const 7)",
    "memory.copy": "(i32.const 300) (i32.const 64)",
    "memory.init $bytes": "(i32.const 300) (i32.const 0)",
    "table.fill": "(i32.const 100) (ref.func $count)",
    "table.copy": "(i32.const 100) (i32.const 0)",
    "table.init $functions": "(i32.const 100) (i32.const 0)",
}


def _apply(names: str, kind: str, count: int, result: str | None = None, prefix: str = "") -> str:
    operands = "".join(f"({kind}.load {at})" for at in (_ODD, _OTHER, _ODD)[:count])
    return " ".join(f"{operands} {prefix}{name} {_KEEP[result or kind]}" for name in names.split())


def _scalars(kind: str, unary: str, binary: str, tests: str) -> str:
    parts = (unary, 1, kind), (binary, 2, kind), (tests, 2, "i32")
    return " ".join(_apply(names, kind, n, result, f"{kind}.") for names, n, result in parts)


def _number(value: int, hidden: bool = False) -> str:
    return f"(i32.add {_ZERO} (i32.const {value}))" if hidden else f"(i32.const {value})"


def _arithmetic() -> Iterator[tuple[str, str]]:
    unary = "clz ctz popcnt extend8_s extend16_s"
    binary = "add sub mul div_s div_u rem_s rem_u and or xor shl shr_s shr_u rotl rotr"
    yield "integers", " ".join(_scalars(k, unary, binary, "eq lt_s ge_u") for k in ("i32", "i64"))
    unary, binary = "abs neg ceil floor trunc nearest sqrt", "add sub mul div min max copysign"
    yield "floats", " ".join(_scalars(k, unary, binary, "ne lt ge") for k in ("f32", "f64"))
    conversions = (
        _apply("i32.wrap_i64 i64.eqz", "i64", 1, "i32"),
        _apply("i64.trunc_f64_s i64.trunc_sat_f64_u", "f64", 1, "i64"),
        _apply("f32.convert_i64_s f32.convert_i64_u", "i64", 1, "f32"),
        _apply("f32.demote_f64", "f64", 1, "f32"),
        _apply("f64.promote_f32", "f32", 1, "f64"),
    )
    yield "conversions", " ".join(conversions)
    vectors = (
        _apply("i8x16.popcnt f32x4.sqrt f64x2.nearest i32x4.trunc_sat_f32x4_u", "v128", 1),
        _apply("i8x16.swizzle i16x8.q15mulr_sat_s i32x4.dot_i16x8_s i64x2.mul", "v128", 2),
        _apply("f32x4.min f64x2.div f64x2.pmax i8x16.narrow_i16x8_u i16x8.lt_s", "v128", 2),
        _apply("v128.bitselect", "v128", 3),
        _apply("v128.any_true i8x16.bitmask", "v128", 1, "i32"),
        f"(v128.load8_lane 3 {_ODD} (v128.load32_splat {_OTHER})) call $keep_lanes",
        f"(i8x16.shuffle {'1 18 ' * 8} (v128.const i64x2 1 2) (v128.load {_ODD})) call $keep_lanes",
    )
    yield "vectors", " ".join(vectors)
    nan = f"(f64.add (f64.const -nan:0x1234) (f64.convert_i32_s {_ZERO})) {_KEEP['f64']}"
    yield "NaNs", f"{nan} (f32x4.div (i32x4.splat {_ZERO}) (i32x4.splat {_ZERO})) call $keep_lanes"


def _bulk() -> Iterator[tuple[str, str]]:
    """Where fuel is checked around these has differed between releases, and with a known size."""
    kept = "(call $keep (i64.load (i32.const 300))) (ref.is_null (table.get (i32.const 101)))"
    for operation, operands in BULK.items():
        name = operation.split()[0]
        yield name, f"({operation} {operands} {_number(3, True)}) {kept} {_KEEP['i32']}"
        yield f"{name} out of bounds", f"({operation} {operands} {_number(10**9, True)})"
        for size in (128, 129):
            yield f"{name} of {size}", f"({operation} {operands} {_number(size)}) unreachable"
        yield f"{name} before a trap", f"({operation} {operands} {_number(3, True)}) unreachable"


_GROW = f"(memory.grow {_number(3, True)})"
CASES = {
    **dict(_arithmetic()),
    "loads and stores": f"""(i32.store8 (i32.const 301) (i32.load16_s {_ODD}))
        (i64.store32 offset=2 (i32.const 300) (i64.load8_u {_OTHER}))
        (v128.store (i32.const 307) (v128.load {_ODD})) (call $keep (i64.load (i32.const 300)))""",
    "branches": f"""nop (block (block (br_table 0 1 {_ZERO})) (br_if 0 {_ZERO}) (br 0))
        (if (result i64) {_ZERO} (then (i64.const 1)) (else (i64.const 2)))
        (select (i64.const 3) (local.tee $i {_ZERO})) (call $keep) (drop (local.get $i))""",
    "calls": """(call $count) (call_indirect (i32.const 100) (table.set (i32.const 100)
        (ref.func $count))) (call $keep (i64.add (call $pair))) (return_call $count)""",
    "segments": f"(data.drop $bytes) (elem.drop $functions) (table.size) {_KEEP['i32']}",
    "memory.grow": f"""{_GROW} {_KEEP["i32"]} (memory.grow (i32.const 9999)) {_KEEP["i32"]}
        (memory.size) {_KEEP["i32"]}""",
    "memory.grow before a trap": f"(drop {_GROW}) unreachable",
    **dict(_bulk()),
    "division by zero": f"(call $count) (drop (i32.div_u {_ODD} {_ZERO}))",
    "a bad conversion": "(call $count) (drop (i32.trunc_f32_u (f32.const -5)))",
    "a bad address": "(loop (i32.store (local.tee $i (i32.add (local.get $i) (i32.const 9000)))"
    " (i32.const 0)) (br 0))",
    "a bad call": "(call $count) (call_indirect (i32.const 399))",
}
CASES_OF_2 = {
    "catching": "(call $keep (block (result i64) (try_table (catch $tag 0) (call $throw))"
    " (i64.const 0)))",
    "catching in place": "(block (try_table (catch_all 0) (throw $tag (i64.const 1))))",
    "throwing again": """(block (try_table (catch_all 0) (throw_ref
        (block (result exnref) (try_table (catch_all_ref 0) (call $throw)) unreachable))))""",
    "not catching": "(call $throw)",
    "throwing null": "(throw_ref (ref.null exn))",
    "atomics": f"""(call $keep (i64.atomic.rmw.add {_ODD} (i64.const 5))) atomic.fence
        (call $keep (i64.atomic.rmw8.cmpxchg_u {_ODD} (i64.const 0x3e) (i64.const 1)))
        (i32.atomic.store16 {_OTHER} (memory.atomic.notify {_ODD} (i32.const 1)))
        (call $keep (i64.atomic.load {_OTHER}))""",
    "a misaligned atomic": "(drop (i32.atomic.load (i32.const 65)))",
    "waiting": f"(drop (memory.atomic.wait32 {_ODD} {_ZERO} (i64.const 1)))",
}


def cases(version: int) -> dict[str, str]:
    return CASES | CASES_OF_2 if version == 2 else CASES


def module_text(version: int) -> str:
    bodies = cases(version).values()
    throwing = "(tag $tag (param i64)) (func $throw (call $count) (throw $tag (global.get $sum)))"
    wasi = (
        '(import "wasi_snapshot_preview1" "{0}" (func ${0} (param i32 i32 i32 i32) (result i32)))'
    )
    return rf"""(module {wasi.format("fd_read")} {wasi.format("fd_write")}
      (memory 1) (table 400 funcref) (global $sum (mut i64) (i64.const 0))
      (data (i32.const 0) "\10\00\00\00\08") (data (i32.const 64) "{_DATA}")
      (data $bytes "{"abc" * 50}") (elem $functions func {"$count " * 150})
      (elem (i32.const 0) {" ".join(f"$case{n}" for n in range(len(bodies)))})
      (func $keep (param i64)
        (global.set $sum (i64.add (i64.mul (global.get $sum) (i64.const 1000003)) (local.get 0))))
      (func $keep_lanes (param v128) (call $keep (i64x2.extract_lane 0 (local.get 0)))
        (call $keep (i64x2.extract_lane 1 (local.get 0))))
      (func $count (local $i i32) (loop (call $keep (i64.const 1))
        (br_if 0 (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (i32.const 9)))))
      (func $pair (result i64 i64) (return (i64.const 4) (global.get $sum)))
      {throwing if version == 2 else ""}
      {" ".join(f"(func $case{n} (local $i i32) {body})" for n, body in enumerate(bodies))}
      (func (export "_start")
        (drop (call $fd_read (i32.const 0) (i32.const 0) (i32.const 1) (i32.const 8)))
        (call_indirect (i32.load8_u (i32.const 16)))
        (i64.store (i32.const 16) (global.get $sum))
        (drop (call $fd_write (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 8)))))"""
