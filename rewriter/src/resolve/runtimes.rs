//! Language runtimes that are linked into the input: a static libstdc++ or libgcc, and Rust's
//! standard library.
//!
//! As shared libraries they would be in no partition, and the Polytope runtime would know their
//! allocations by the caller's address. Inside the input, only their names tell.

use std::collections::HashSet;

use crate::input::program::{Function, FunctionId, Program, VariableId, names};
use crate::ir::Code;
use crate::policy::Selector;

/// What the names of the C++ runtime's and the unwinder's functions start with.
const CXX_RUNTIME: [&str; 9] = [
    "std::",
    "__gnu_cxx::",
    "__cxxabiv1::",
    "__cxa_",
    "__gxx_",
    "__gcc_personality",
    "_Unwind_",
    "__register_frame",
    "__emutls_",
];

/// Functions whose allocations outlive the call and are used under other rights: exceptions and
/// their messages, what a new thread starts from, locale caches and the standard streams' buffers.
const SHARING_FUNCTIONS: [&str; 27] = [
    "__cxa_allocate_exception",
    "__cxa_allocate_dependent_exception",
    "__cxa_thread_atexit",
    "__emutls_get_address",
    "std::logic_error::logic_error",
    "std::runtime_error::runtime_error",
    "std::__cow_string::__cow_string",
    "std::ios_base::failure::failure",
    "std::ios_base::Init::Init",
    "std::ios_base::sync_with_stdio",
    "std::locale::locale",
    "std::locale::_S_initialize",
    "std::__use_cache::operator()",
    "std::thread::thread",
    "std::io::stdio::_print",
    "std::io::stdio::stdin",
    "std::io::stdio::stdout",
    "std::panicking::begin_panic",
    "std::panicking::panic_with_hook",
    "std::panicking::rust_panic_with_hook",
    "std::panicking::rust_panic_without_hook",
    "std::panicking::resume_unwind",
    "std::thread::lifecycle::spawn_unchecked",
    "std::thread::Builder::spawn_unchecked_",
    "std::thread::current::init_current",
    "std::sys::thread_local::destructors::list::register",
    "std::backtrace_rs::symbolize::gimli::resolve",
];

/// Whether what a runtime's function allocates must be on the ordinary heap.
pub fn shares_allocations(function: &Function) -> bool {
    (function.name.starts_with("std::") || function.name.starts_with("__"))
        && SHARING_FUNCTIONS.contains(&&*Selector::key(&function.name))
}

/// The items of a static C++ runtime. They have no debug info, and many have ordinary names.
#[derive(Default)]
pub struct StaticRuntime {
    /// Its functions.
    pub functions: HashSet<FunctionId>,
    /// The variables that they refer to.
    pub variables: HashSet<VariableId>,
}

impl StaticRuntime {
    /// Starts from the functions that have a runtime's name, and follows their calls.
    pub fn find(program: &Program, code: &Code) -> Self {
        let mut found = Self::default();
        // Without debug info, templates that the program instantiated look the same.
        let has_debug_info = program.debug_source.is_some();
        let is_root = |function: &Function| {
            !function.details.is_described()
                && CXX_RUNTIME.iter().any(|prefix| function.name.starts_with(prefix))
                && (has_debug_info || function.name.starts_with('_'))
                && !function.name.contains('<')
                && !function.aliases.iter().any(|alias| names::is_rust(alias))
        };
        let roots = program.all_functions().filter(|(_, function)| is_root(function));
        let mut pending: Vec<_> = roots.map(|(id, _)| id).collect();
        while let Some(id) = pending.pop() {
            if program.function(id).details.is_described() || !found.functions.insert(id) {
                continue;
            }
            for range in program.function(id).bodies.iter().flat_map(|body| &body.ranges) {
                let targets = code.branches_in(range).iter().map(|branch| branch.target);
                pending.extend(targets.filter_map(|target| program.function_at(target)));
                let targets = code.operands_in(range).iter().map(|operand| operand.target);
                let variables = targets.filter_map(|target| program.variable_at(target));
                (found.variables)
                    .extend(variables.filter(|it| !program.variable(*it).details.is_described()));
            }
        }
        found
    }
}
