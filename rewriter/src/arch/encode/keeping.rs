//! Where an inline gate keeps `rax`, `rcx` and `rdx` while WRPKRU needs them.

use iced_x86::Register::{self, R11, RAX, RCX, RDX};

/// What a function does with one register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegisterUse {
    /// Whether the value at entry may matter to the function.
    pub flows_in: bool,
    /// Whether the value that the function leaves may matter to its caller.
    pub flows_out: bool,
    /// Whether the function never changes it, so that the caller must get its own value back.
    pub is_untouched: bool,
}

impl Default for RegisterUse {
    fn default() -> Self {
        Self { flows_in: true, flows_out: true, is_untouched: false }
    }
}

/// Which register each holder has on the way in and on the way out. The holders are the stack
/// slots in the order of pushing, then `r11` if it is free.
#[derive(Debug)]
pub struct Keeping {
    /// One or three, so that the callee's stack is aligned as before.
    pub slots: usize,
    /// With whether the callee needs the value.
    pub entering: Vec<(Register, bool)>,
    /// With whether the value is the callee's, and not the one from the way in.
    pub leaving: Vec<(Register, bool)>,
}

impl Keeping {
    /// The registers that WRPKRU needs.
    pub const NEEDED: [Register; 3] = [RAX, RCX, RDX];
    /// The register that holds a value for which there is no slot.
    pub const SPARE: Register = R11;

    /// `registers` are the callee's uses of the three, in that order.
    pub fn new(registers: [RegisterUse; 3], frees_r11: bool) -> Self {
        let uses = || Self::NEEDED.into_iter().zip(registers);
        // A register that the callee leaves alone stays in its slot throughout.
        let holders = |flows: fn(RegisterUse) -> bool, flows_untouched: fn(RegisterUse) -> bool| {
            let kept = uses().filter(|(_, usage)| usage.is_untouched);
            let passed = uses().filter(|&(_, usage)| !usage.is_untouched && flows(usage));
            let kept = kept.map(|(register, usage)| (register, flows_untouched(usage)));
            Vec::from_iter(kept.chain(passed.map(|(register, _)| (register, true))))
        };
        let entering = holders(|it| it.flows_in, |it| it.flows_in);
        let leaving = holders(|it| it.flows_out, |_| false);
        let untouched = uses().filter(|(_, usage)| usage.is_untouched).count();
        let slots = match entering.len().max(leaving.len()) {
            0 | 1 => 1,
            2 if frees_r11 && untouched < 2 => 1,
            _ => 3,
        };
        Self { slots, entering, leaving }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::policy::tests::seeded())]

        #[test]
        fn every_value_that_matters_has_a_holder(
            flags in any::<[[bool; 3]; 3]>(),
            frees_r11 in any::<bool>(),
        ) {
            let registers = flags.map(|[flows_in, flows_out, is_untouched]| {
                RegisterUse { flows_in, flows_out: flows_out && !is_untouched, is_untouched }
            });
            let keeping = Keeping::new(registers, frees_r11);
            let holders = keeping.slots + usize::from(frees_r11);
            prop_assert!(keeping.entering.len() <= holders && keeping.leaving.len() <= holders);
            for (register, usage) in [RAX, RCX, RDX].into_iter().zip(registers) {
                prop_assert_eq!(keeping.entering.contains(&(register, true)), usage.flows_in);
                prop_assert_eq!(keeping.leaving.contains(&(register, true)), usage.flows_out);
                let [first, last] = [&keeping.entering, &keeping.leaving]
                    .map(|list| list.iter().position(|it| it.0 == register));
                prop_assert!(!usage.is_untouched || first == last && first.unwrap() < keeping.slots);
            }
        }
    }
}
