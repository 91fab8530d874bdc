//! Follows a value out of its function: into a static word and on to all that read it, or back to
//! the callers. These routes ignore order, so what they find is marked as recalled.

use iced_x86::{Instruction, Mnemonic, OpKind, Register};

use super::facts::Value;
use super::routines::Point;
use super::trace::{Place, State, Tracer};

/// How many readers of a word, or callers of a function, are followed.
const FAN_LIMIT: usize = 16;

impl Tracer<'_> {
    /// The instruction has written the value to memory other than the stack.
    pub(super) fn stored(&mut self, instruction: &Instruction, state: State) {
        if let Some(address) = static_word(instruction, &state).filter(|_| self.roams) {
            self.rest_in(address, state.value);
        }
    }

    /// The word at `address` may hold the value whenever it is read.
    pub(super) fn rest_in(&mut self, address: u64, value: Value) {
        let state = State {
            value: recalled(value),
            was_stored: true,
            ..State::new(Place::Static(address))
        };
        let Some(state) = self.note_visit(Point::NOWHERE, state) else { return };
        let routines = self.routines;
        for is_high in [false, true] {
            let state = State { is_high, ..state };
            let readers = routines.accesses_to(address.wrapping_sub(state.lane_offset()));
            for point in readers.take(FAN_LIMIT).filter_map(|site| routines.point(site)) {
                if routines.instruction(point).memory_size().size() as u64 > state.lane_offset() {
                    self.enqueue(point, state);
                }
            }
        }
    }

    /// The instruction at `point` names the word that holds the value.
    pub(super) fn read_static(&mut self, point: Point, state: State, address: u64) {
        let instruction = self.routines.instruction(point);
        if instruction.op0_kind() != OpKind::Memory || instruction.mnemonic() == Mnemonic::Push {
            return self.use_as_source(point, state);
        }
        let after = match instruction.mnemonic() {
            Mnemonic::Add | Mnemonic::Sub | Mnemonic::Cmp => self.use_as_target(point, state),
            Mnemonic::Inc => Some(State { value: state.value.plus(1), ..state }),
            Mnemonic::Dec => Some(State { value: state.value.plus(-1), ..state }),
            _ => None,
        };
        if let Some(after) = after {
            self.rest_in(address, after.value);
        }
    }

    /// The function around `instruction` returns the value.
    pub(super) fn returned(&mut self, instruction: &Instruction, state: State) {
        let routines = self.routines;
        let calls: Vec<u64> = match state.depth {
            // What any caller may have stored would spread to all of them.
            _ if !self.roams || state.was_stored => return,
            0 => routines.callers_of(instruction.ip()).take(FAN_LIMIT).collect(),
            1 => vec![state.context],
            _ => return,
        };
        let state = State { value: recalled(state.value), ..State::new(state.place) };
        for call in calls {
            if let Some(next) = routines.point(call).and_then(|it| routines.next(it)) {
                self.join(next, state);
            }
        }
    }
}

fn recalled(value: Value) -> Value {
    Value { is_certain: false, is_recalled: true, ..value }
}

/// Where a store puts the value, if the instruction names the address.
pub fn static_word(instruction: &Instruction, state: &State) -> Option<u64> {
    let is_direct = matches!(instruction.memory_base(), Register::RIP | Register::None)
        && instruction.memory_index() == Register::None
        && instruction.segment_prefix() == Register::None;
    is_direct.then(|| instruction.memory_displacement64().wrapping_add(state.lane_offset()))
}
