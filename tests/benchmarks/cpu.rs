//! What this CPU's instructions cost.

use std::arch::asm;
use std::time::Instant;

use crate::report::Basis;
use crate::samples::Samples;

const LOOPS: u64 = 2000;

/// The seconds that one of 50 repeats of an instruction takes, with `eax` as given.
macro_rules! time {
    ($instruction:literal, $eax:expr) => {{
        let bursts = (0..99).map(|_| {
            let (eax, start): (u32, _) = ($eax, Instant::now());
            // SAFETY: only the named registers and the flags change. PKRU keeps its value.
            unsafe {
                asm!("2:", ".rept 50", $instruction, ".endr", "dec {left}", "jnz 2b",
                    left = inout(reg) LOOPS => _, inout("eax") eax => _, in("ecx") 0, in("edx") 0,
                    options(nostack));
            }
            start.elapsed().as_secs_f64() / (50 * LOOPS) as f64
        });
        Samples(bursts.collect()).median()
    }};
}

/// The clock in Hz, from a chain of additions that each take one cycle.
pub fn clock_rate() -> f64 {
    1.0 / time!("add eax, eax", 1)
}

/// The seconds that a `WRPKRU` takes, or its stand-in.
pub fn write_time(keys: Basis) -> f64 {
    if keys == Basis::StandIn {
        return time!("lfence", 0);
    }
    let pkru;
    // SAFETY: the CPU has keys, and only the named registers change.
    unsafe { asm!("rdpkru", out("eax") pkru, in("ecx") 0, out("edx") _, options(nomem, nostack)) };
    time!("wrpkru", pkru)
}
