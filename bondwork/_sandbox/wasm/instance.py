"""Run one instance of a module, and pass its WASI calls to Python.

The calls go through wasmtime's C interface, since its Python wrappers take ten times as long as
the work of a usual call.
"""

import ctypes
from collections.abc import Callable
from typing import Any, cast

import wasmtime
from wasmtime import TrapCode, _bindings, _ffi

from bondwork._sandbox.wasi import calls
from bondwork._sandbox.wasi.calls import Stop
from bondwork._sandbox.wasi.errors import Refused
from bondwork._sandbox.wasm import instrument
from bondwork._sandbox.wasm.address_space import no_memory
from bondwork._sandbox.wasm.images import Start
from bondwork._work import spec
from bondwork._work.spec import HostFailure

# The traps that the WebAssembly standard prescribes. All give one status, since an instruction may
# have two reasons to trap and processors need not agree on the first.
_STANDARD_TRAPS = frozenset(
    {
        TrapCode.ATOMIC_WAIT_NON_SHARED_MEMORY,
        TrapCode.BAD_CONVERSION_TO_INTEGER,
        TrapCode.BAD_SIGNATURE,
        TrapCode.HEAP_MISALIGNED,
        TrapCode.INDIRECT_CALL_TO_NULL,
        TrapCode.INTEGER_DIVISION_BY_ZERO,
        TrapCode.INTEGER_OVERFLOW,
        TrapCode.MEMORY_OUT_OF_BOUNDS,
        TrapCode.NULL_REFERENCE,
        TrapCode.TABLE_OUT_OF_BOUNDS,
        TrapCode.UNREACHABLE,
    }
)

# Loaded a second time, for functions that neither convert arguments nor let go of Python's lock.
_library = ctypes.PyDLL(str(_ffi.filename))
_get_fuel, _set_fuel = _library.wasmtime_context_get_fuel, _library.wasmtime_context_set_fuel
_new_trap = _library.wasmtime_trap_new
_new_trap.restype = ctypes.c_size_t
# Each argument takes four of these words, and the result replaces the first.
_Words = ctypes.POINTER(ctypes.c_uint32)
_Callback = ctypes.CFUNCTYPE(
    ctypes.c_size_t, ctypes.c_void_p, ctypes.c_void_p, _Words, ctypes.c_size_t
)
_STOP = b"stop", ctypes.c_size_t(4)
_LARGEST_MEMORY = ctypes.c_char * spec.MAX_MEMORY


class Guest:
    """A guest has a module's memory and fuel. During a WASI call, the fuel is counted here."""

    def __init__(
        self, store: wasmtime.Store, instance: wasmtime.Instance, fuel: int, pages: int
    ) -> None:
        self._store = store
        self._exports = exports = instance.exports(store)
        self._memory = cast(wasmtime.Memory, exports[instrument.MEMORY])
        self._pages = cast(wasmtime.Global, exports[instrument.PAGES])
        self._pages.set_value(store, pages)
        self._most_bytes = pages * spec.PAGE
        self._bytes = memoryview(bytearray())
        self.context = ctypes.cast(store._context(), ctypes.c_void_p)
        self.error: BaseException | None = None
        # wasmtime shows no debt, so a spare unit tells "all used" from "more than all".
        self.fuel = self._tank = fuel + 1
        store.set_fuel(self._tank)

    def start_from(self, start: Start) -> None:
        """Only the memory changes, so an image cannot reach the counters of fuel and stack."""
        try:
            self._memory.grow(self._store, start.pages - self._memory.size(self._store))
        except wasmtime.WasmtimeError:
            raise no_memory(self._most_bytes) from None
        start.map_over(self._base())
        self.charge(start.fuel)
        self._store.set_fuel(self.fuel)

    def run(self) -> tuple[str, str]:
        """Return the status that the module ends with, and the reason."""
        try:
            self._call_entries()
            self.charge(0)  # wasmtime looks at the fuel only on entering a function or a loop.
        except Stop as stop:
            return stop.status, stop.detail
        except wasmtime.Trap as trap:
            if self._pages.value(self._store) < 0:
                raise no_memory(self._most_bytes) from None
            if trap.trap_code == TrapCode.OUT_OF_FUEL:
                return spec.OUT_OF_FUEL, self._spent()
            if cast(wasmtime.Global, self._exports[instrument.STACK]).value(self._store) < 0:
                return spec.STACK_OVERFLOW, "its calls are nested too deeply"
            return spec.TRAP, standard_trap(trap)
        return spec.OK, ""

    def fuel_used(self) -> int:
        return self._tank - self.fuel

    def charge(self, fuel: int) -> None:
        if fuel >= self.fuel:
            raise Stop(spec.OUT_OF_FUEL, self._spent())
        self.fuel -= fuel

    def view(self, address: int, size: int) -> memoryview:
        """The view is good until the WASI call returns."""
        end = address + size
        if end > len(self._bytes) and end > len(self.memory()):
            raise Stop(spec.TRAP, "it passed WASI an address outside its memory")
        return self._bytes[address:end]

    def write(self, address: int, data: bytes) -> None:
        self.view(address, len(data))[:] = data

    def memory(self) -> memoryview:
        """Return all of the memory, which may have grown and moved since the last call."""
        size = self._memory.data_len(self._store)
        # One array type for all sizes: ctypes would keep a class for each.
        self._bytes = memoryview(_LARGEST_MEMORY.from_address(self._base())).cast("B")[:size]
        return self._bytes

    def _base(self) -> int:
        return ctypes.cast(self._memory.data_ptr(self._store), ctypes.c_void_p).value or 0

    def _call_entries(self) -> None:
        try:
            for name in (instrument.START, instrument.MAIN):
                if name in self._exports:
                    cast(wasmtime.Func, self._exports[name])(self._store)
        except (wasmtime.Trap, wasmtime.WasmtimeError) as trap:
            trap.__traceback__ = None  # It is in a cycle, which would keep the run's files alive.
            if self.error is None:
                raise
            raise self.error from None
        finally:
            self.error = None
            self.fuel = self._store.get_fuel()

    def _spent(self) -> str:
        return f"it needs more than {self._tank - 1:,} fuel"


class Imports:
    """These WASI functions of a linker answer for whichever run is `current`."""

    def __init__(self, engine: wasmtime.Engine, kind: type[calls.System], moves: bool) -> None:
        self.linker = wasmtime.Linker(engine)
        self.current: tuple[Guest, calls.System] | None = None
        self._callbacks = []  # wasmtime holds no reference to them.
        kinds = {"i": wasmtime.ValType.i32, "I": wasmtime.ValType.i64}
        for name, sides in calls.SIGNATURES.items():
            signature = wasmtime.FuncType(*([kinds[letter]() for letter in s] for s in sides))
            callback = _Callback(self._answering(kind, name, moves))
            self._callbacks.append(callback)
            error = _bindings.wasmtime_linker_define_func_unchecked(
                self.linker.ptr(),
                *(calls.MODULE.encode(), len(calls.MODULE), name.encode(), len(name)),
                signature.ptr(),
                ctypes.cast(callback, _bindings.wasmtime_func_unchecked_callback_t),
                None,
                ctypes.CFUNCTYPE(None, ctypes.c_void_p)(0),
            )
            if error:
                raise wasmtime.WasmtimeError._from_ptr(error)

    def _answering(self, kind: type[calls.System], name: str, moves: bool) -> Callable[..., int]:
        handler, price, letters = (
            kind.handler(name),
            kind.CALL_FUEL,
            calls.SIGNATURES[name][0],
        )
        low_words = slice(0, 4 * len(letters), 4)
        wide = [index for index, letter in enumerate(letters) if letter == "I"]
        fuel = ctypes.c_uint64()
        fuel_pointer = ctypes.byref(fuel)

        def answer(data: object, caller: object, words: Any, count: int) -> int:
            assert self.current
            guest, system = self.current
            # Nothing may be raised from here: ctypes would print it, and let the module go on.
            try:
                _get_fuel(guest.context, fuel_pointer)
                guest.fuel = fuel.value
                try:
                    guest.charge(price)
                    if moves:
                        guest.memory()
                    arguments = words[low_words] if letters else []  # ctypes gives no empty slice.
                    for index in wide:
                        arguments[index] |= words[4 * index + 1] << 32
                    words[0] = handler(system, *arguments)
                except Refused as refusal:
                    words[0] = refusal.errno
                finally:
                    fuel.value = guest.fuel
                    _set_fuel(guest.context, fuel)
            except BaseException as error:
                guest.error = error
                trap: int = _new_trap(*_STOP)
                return trap
            return 0

        return answer


def standard_trap(trap: wasmtime.Trap) -> str:
    """Name a trap that every machine would have. Any other is no result."""
    code = trap.trap_code
    words = code.name.lower().replace("_", " ") if code else "unknown trap"
    if code not in _STANDARD_TRAPS:
        raise HostFailure(f"the module met a limit of this machine: {words}")
    return words
