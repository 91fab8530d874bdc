//! Follows pointers from function to function, where [`crate::ir`] follows them inside one.

use std::ffi::CStr;

use super::Study;
use crate::arch::{ARGUMENTS, Decoded, Flow, RESULTS, Target};
use crate::ir::libc::{self, Argument, Signature};
use crate::ir::{Callee, Function, Input, Location, Op, Use, UseKind, Value};

impl<'a> Study<'a> {
    /// What the call or jump at `site` reaches.
    pub(crate) fn callee_at(&self, site: u64) -> Callee<'a> {
        let ir = self.ir();
        let through_register = || {
            let function = ir.function_at(site)?;
            Some(ir.callee_at(&function, function.cfg.index_of(site)?))
        };
        match ir.instruction_at(site).map(|it| ir.flow(&it)) {
            Some(Flow::Call(Target::Register(_)) | Flow::Jump(Target::Register(_))) => {
                through_register().unwrap_or(Callee::Unknown)
            }
            Some(Flow::Call(target) | Flow::Jump(target)) => ir.callee_of(target),
            Some(Flow::Branch(target)) => ir.callee_of(Target::Direct(target)),
            _ => Callee::Unknown,
        }
    }

    /// Whether the instruction at `site` is a jump, and so leaves no frame if it stands for a call.
    pub(crate) fn is_jump(&self, site: u64) -> bool {
        let flow = self.ir().instruction_at(site).map(|it| it.flow());
        matches!(flow, Some(Flow::Jump(_) | Flow::Branch(_)))
    }

    /// The address of the instruction that holds the byte at `address`.
    pub(crate) fn instruction_around(&self, address: u64) -> Option<u64> {
        let part = self.code.part_at(address)?;
        let find = || {
            let instructions = self.code.instructions(self.elf, part.clone());
            instructions.iter().map(|it| it.ip()).collect()
        };
        let mut known = self.instruction_starts.borrow_mut();
        let starts: &Vec<u64> = known.entry(part.start).or_insert_with(find);
        starts[..starts.partition_point(|it| *it <= address)].last().copied()
    }

    /// The uses of `source`, also after a callee has handed it back.
    pub(super) fn uses_of(&self, function: &Function, source: Value) -> Vec<Use> {
        let (mut sources, mut uses, mut next) = (vec![source], Vec::new(), 0);
        while let Some(&source) = sources.get(next) {
            next += 1;
            for it in self.ir().trace(function, source).uses {
                let site = function.site(it.user);
                let is_returned = matches!(it.kind, UseKind::Argument(position) if self.hands_back(site, position));
                if is_returned && self.is_jump(site) {
                    let input = Input { from: Location::Register(RESULTS[0]), ..it.input };
                    uses.push(Use { kind: UseKind::Return, input, ..it });
                }
                let result = function.result(site, RESULTS[0]).filter(|_| is_returned);
                sources.extend(result.filter(|it| !sources.contains(it)));
                let is_left_over = matches!(it.kind, UseKind::Argument(position)
                    if function.is_past_the_arguments(it.user, position));
                uses.extend((!is_left_over).then_some(it));
            }
        }
        uses
    }

    /// Whether a destructor is registered for the object in `range`.
    pub(crate) fn is_destroyed_at_exit(&self, range: &std::ops::Range<u64>) -> bool {
        self.code.operands.iter().filter(|it| range.contains(&it.target)).any(|operand| {
            let Some(function) = self.ir().function_at(operand.site) else { return false };
            let source = function.find(operand.site, |it| matches!(it.op, Op::Field(_)));
            source.into_iter().flat_map(|it| self.uses_of(&function, it)).any(|it| {
                it.kind == UseKind::Argument(1)
                    && self.callee_at(function.site(it.user)) == Callee::Import("__cxa_atexit")
            })
        })
    }

    /// Whether the call at `site` may return its argument in this position.
    fn hands_back(&self, site: u64, position: usize) -> bool {
        match self.callee_at(site) {
            Callee::Import(name) => position == 0 && libc::returns_first_argument(name),
            Callee::Local(entry) => self.ir().function_at(entry).is_some_and(|callee| {
                let uses = callee
                    .parameter(ARGUMENTS[position])
                    .map(|it| self.ir().trace(&callee, it).uses);
                let is_result = |it: &Use| {
                    it.kind == UseKind::Return && it.input.from == Location::Register(RESULTS[0])
                };
                uses.iter().flatten().any(is_result)
            }),
            Callee::Unknown => false,
        }
    }

    /// The uses of what the call at `site` returns.
    pub(super) fn uses_of_result(&self, function: &Function, site: u64) -> Vec<Use> {
        function.result(site, RESULTS[0]).map_or_else(Vec::new, |it| self.uses_of(function, it))
    }

    /// What the library function that is called at `site` does with an argument, if that is known.
    pub(super) fn library_use(
        &self,
        function: &Function,
        site: u64,
        symbol: &str,
        position: usize,
    ) -> Option<Argument> {
        let signature = Signature::of(symbol)?;
        let format = signature.format_position().and_then(|position| {
            let value = function.passed(site, *ARGUMENTS.get(position)?)?;
            let bytes = self.elf.bytes_from(self.ir().constant(function, value)?)?;
            Some(CStr::from_bytes_until_nul(bytes).ok()?.to_bytes())
        });
        Some(signature.argument(position, format)).filter(|it| *it != Argument::Unknown)
    }
}
