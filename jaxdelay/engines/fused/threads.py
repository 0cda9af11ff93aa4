"""Sharing the lanes of one call among threads, for a job that has no others.

XLA's runtime would run two calls one after the other. So the handler starts threads of
its own, which inherit XLA's treatment of subnormal numbers.
"""

import math
import platform

from jaxdelay.engines.fused.c_library import address

_FEWEST_LANES = 512  # for a thread; fewer would not pay for starting it


def shares(lanes: int, width: int, threads: int) -> tuple[int, list[int]]:
    """The lanes of each thread, and the first of each. The last may overlap."""
    threads = max(min(threads, lanes // _FEWEST_LANES), 1)
    share = lanes if threads == 1 else math.ceil(lanes / width / threads) * width
    return share, [min(first, lanes - share) for first in range(0, lanes, share)]


def calls(firsts: list[int], scratch_bytes: int) -> str:
    """Instructions that run @share on each, and wait for them all.

    A task is the call's frame, its first lane, its place in the scratch memory, and
    room for its thread. If no thread can be started, the caller does that work too.
    """
    starts, waits = [], []
    for k, first in enumerate(firsts):
        starts.append(f"%task{k} = alloca i64, i64 4")
        values = ["ptr %frame", f"i64 {first}", f"i64 {k * scratch_bytes}", "i64 0"]
        for slot, value in enumerate(values):
            starts.append(
                f"%at{k}.{slot} = getelementptr i64, ptr %task{k}, i64 {slot}"
            )
            starts.append(f"store {value}, ptr %at{k}.{slot}")
        if k:
            starts.append(_start(k))
            waits.append(_wait(k))
    if waits:
        starts.insert(0, _attributes())
        waits.append(f"call i32 {_in_c('pthread_attr_destroy')}(ptr %attributes)")
    return "\n".join([*starts, "call ptr @share(ptr %task0)", *waits])


def _in_c(name: str) -> str:
    return f"inttoptr (i64 {address(name)} to ptr)"


def _attributes() -> str:
    """Any core but the caller's, where Linux might keep so short a thread waiting."""
    plain = f"""%attributes = alloca i64, i64 16
call i32 {_in_c("pthread_attr_init")}(ptr %attributes)"""
    if platform.libc_ver()[0] != "glibc":
        return plain
    return f"""{plain}
%cores = alloca i64, i64 16
store [16 x i64] zeroinitializer, ptr %cores
call i32 {_in_c("sched_getaffinity")}(i32 0, i64 128, ptr %cores)
%core = call i32 {_in_c("sched_getcpu")}()
%core.known = and i32 %core, 1023
%word.number = lshr i32 %core.known, 5
%word.at = getelementptr i32, ptr %cores, i32 %word.number
%word = load i32, ptr %word.at
%bit.number = and i32 %core, 31
%bit = shl i32 1, %bit.number
%others = xor i32 %bit, -1
%word.cleared = and i32 %word, %others
store i32 %word.cleared, ptr %word.at
call i32 {_in_c("pthread_attr_setaffinity_np")}(ptr %attributes, i64 128, ptr %cores)"""


def _start(k: int) -> str:
    arguments = f"ptr %at{k}.3, ptr %attributes, ptr @share, ptr %task{k}"
    return f"%error{k} = call i32 {_in_c('pthread_create')}({arguments})"


def _wait(k: int) -> str:
    return f"""%started{k} = icmp eq i32 %error{k}, 0
br i1 %started{k}, label %join{k}, label %alone{k}
join{k}:
%thread{k} = load i64, ptr %at{k}.3
call i32 {_in_c("pthread_join")}(i64 %thread{k}, ptr null)
br label %done{k}
alone{k}:
call ptr @share(ptr %task{k})
br label %done{k}
done{k}:"""
