//! Follows pointers from function to function, where [`crate::ir`] follows them inside one.

use std::ffi::CStr;

use super::Study;
use crate::arch::{ARGUMENTS, Decoded, Flow, RESULTS, Target};
use crate::ir::libc::{self, Argument, Signature};
use crate::ir::{Callee, Function, Op, Use, UseKind, Value};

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
        let function = self.ir().function_at(address)?;
        let mut all = function.cfg.instructions.iter();
        all.find(|it| (it.ip()..it.next_ip()).contains(&address)).map(|it| it.ip())
    }

    /// The uses of `source`, also after a library function has handed it back.
    pub(super) fn uses_of(&self, function: &Function, source: Value) -> Vec<Use> {
        let (mut sources, mut uses, mut next) = (vec![source], Vec::new(), 0);
        while let Some(&source) = sources.get(next) {
            next += 1;
            for it in self.ir().trace(function, source).uses {
                let site = function.site(it.user);
                let is_returned = it.kind == UseKind::Argument(0)
                    && matches!(self.callee_at(site),
                        Callee::Import(name) if libc::returns_first_argument(name));
                let result = function.result(site, RESULTS[0]).filter(|_| is_returned);
                sources.extend(result.filter(|it| !sources.contains(it)));
                let is_left_over = matches!(it.kind, UseKind::Argument(position)
                    if function.is_past_the_arguments(it.user, position));
                uses.extend((!is_left_over).then_some(it));
            }
        }
        uses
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

    /// The pointers that the instruction at `site` accesses memory through, or passes on.
    pub(super) fn pointers_at(&self, function: &Function, site: u64) -> Vec<Value> {
        let nodes = function.cfg.index_of(site).into_iter().flat_map(|it| function.made_by(it));
        let pointers = |node| match function.op(node) {
            Op::Load(_) | Op::Store(_) | Op::Walk { .. } => vec![function.input(node, 0)],
            Op::Call => {
                let is_pointer = |position: &usize| match self.callee_at(site) {
                    _ if function.is_past_the_arguments(node, *position) => false,
                    Callee::Import(name) => !matches!(
                        self.library_use(function, site, name, *position),
                        Some(Argument::Number | Argument::Unused)
                    ),
                    Callee::Local(entry) => (self.ir().function_at(entry))
                        .and_then(|callee| Some((callee.parameter(ARGUMENTS[*position])?, callee)))
                        .is_some_and(|(value, callee)| !callee.users(value).is_empty()),
                    Callee::Unknown => true,
                };
                let positions = (0..ARGUMENTS.len()).filter(is_pointer);
                positions.filter_map(|it| function.passed(site, ARGUMENTS[it])).collect()
            }
            _ => Vec::new(),
        };
        nodes.flat_map(pointers).collect()
    }
}
