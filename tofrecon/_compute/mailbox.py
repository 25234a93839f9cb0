"""Machine code by which threads share a launch's jobs, without the GIL and without sleeping in between.

Waking a thread takes about as long as most kernels run. So a helper watches the mailbox for a while after
each launch. The caller takes jobs from the front and its helpers from the back, which keeps the same rows in
the same core's cache from one kernel to the next. The caller waits only for jobs that a helper has begun.
"""

import platform
from typing import Any

# The mailbox's 64-bit fields. CLAIMS holds the first job left in its upper half, and their end in the lower.
CLAIMS, DONE, ENTRY, ARGUMENTS, JOBS, DEPARTED, PAUSE, FIELDS = range(8)
# They take a few microseconds together.
_HINTS = 200


def mailbox_module() -> Any:
    """The functions `post`, `lead` and `assist`, each of the mailbox and a count."""
    from llvmlite import ir

    word, module = ir.IntType(64), ir.Module()
    signature = ir.FunctionType(word, [word.as_pointer(), word])

    def define(name: str) -> tuple[Any, Any, Any]:
        function = ir.Function(module, signature, name)
        builder, (mailbox, count) = ir.IRBuilder(function.append_basic_block()), function.args
        return builder, lambda field: builder.gep(mailbox, [word(field)]), count

    def read(builder: Any, field: Any) -> Any:
        return builder.load_atomic(field, "seq_cst", 8)

    def call(builder: Any, address: Any, *args: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [word] * len(args))
        return builder.call(builder.inttoptr(address, kind.as_pointer()), args)

    def loop(builder: Any) -> Any:
        builder.branch(start := builder.append_basic_block())
        builder.position_at_end(start)
        return start

    def rest(builder: Any, field: Any) -> None:
        """Two cores may be one with two threads, which a busy loop would slow."""
        if platform.machine().lower() in ("x86_64", "amd64"):
            hint = module.declare_intrinsic("llvm.x86.sse2.pause", fnty=ir.FunctionType(ir.VoidType(), []))
            for _ in range(_HINTS):
                builder.call(hint, [])
        call(builder, read(builder, field(PAUSE)))

    # Runs a job unless another thread was faster, and returns 0 if none was left.
    b, field, from_back = define("attempt")
    attempt, claims = b.function, read(b, field(CLAIMS))
    front, back = b.lshr(claims, word(32)), b.and_(claims, word(2**32 - 1))
    with b.if_then(b.icmp_unsigned(">=", front, back)):
        b.ret(word(0))
    from_back = b.trunc(from_back, ir.IntType(1))
    claimed = b.add(claims, b.select(from_back, word(-1), word(2**32)))
    with b.if_then(b.extract_value(b.cmpxchg(field(CLAIMS), claims, claimed, "seq_cst"), 1)):
        job = b.mul(b.select(from_back, b.sub(back, word(1)), front), word(2))
        jobs = b.inttoptr(read(b, field(JOBS)), word.as_pointer())
        tasks = (b.load(b.gep(jobs, [b.add(job, word(i))])) for i in (0, 1))
        call(b, read(b, field(ENTRY)), *tasks, read(b, field(ARGUMENTS)))
        b.atomic_rmw("add", field(DONE), word(1), "seq_cst")
    b.ret(word(1))

    # Opens so many jobs, and returns how many helpers have gone to sleep so far.
    b, field, count = define("post")
    b.atomic_rmw("xchg", field(CLAIMS), count, "seq_cst")
    b.ret(read(b, field(DEPARTED)))

    # Works until so many jobs are done.
    b, field, count = define("lead")
    again = loop(b)
    with b.if_then(b.icmp_unsigned(">=", read(b, field(DONE)), count)):
        b.ret(count)
    with b.if_then(b.icmp_unsigned("==", b.call(attempt, [field(0), word(0)]), word(0))):
        rest(b, field)
    b.branch(again)

    # Works until it has found nothing so many times in a row.
    b, field, patience = define("assist")
    b.store(patience, left := b.alloca(word))
    again = loop(b)
    with b.if_then(b.icmp_unsigned("!=", b.call(attempt, [field(0), word(1)]), word(0))):
        b.store(patience, left)
        b.branch(again)
    b.store(b.sub(b.load(left), word(1)), left)
    with b.if_then(b.icmp_signed("<=", b.load(left), word(0))):
        b.ret(b.atomic_rmw("add", field(DEPARTED), word(1), "seq_cst"))
    rest(b, field)
    b.branch(again)
    return module
