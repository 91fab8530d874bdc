//! Follows one value forwards through registers and stack slots, and notes what is done with it.
//!
//! Each place that holds the value is followed by itself, so the work is proportional to how long
//! the value lives. A value is its origin plus a constant, perhaps plus an index. Loops are gone
//! round twice: the second visit shows the step. Branch conditions are ignored, so a fact may come
//! from a path that never runs; facts are evidence to be weighed, not proof.

use std::collections::{HashMap, VecDeque};

use iced_x86::{FlowControl, Instruction, InstructionInfoFactory, Mnemonic, Register};

use super::facts::{Escape, Exit, Facts, Value};
use super::roam::static_word;
use super::routines::{Callee, Point, Routines};

/// The most (instruction, place) pairs that one trace visits.
const STEP_LIMIT: usize = 6000;

/// How many calls deep an argument is followed.
const DEPTH_LIMIT: u8 = 3;

/// The registers that carry the first six arguments.
pub const ARGUMENTS: [Register; 6] =
    [Register::RDI, Register::RSI, Register::RDX, Register::RCX, Register::R8, Register::R9];

/// Somewhere that a value can be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Place {
    /// A general register, by its 64-bit name, or a vector register.
    Register(Register),
    /// The word at this offset from `rsp` or `rbp`.
    Stack(Register, i64),
    /// The word at this address.
    Static(u64),
}

/// A value in a place, just before an instruction runs.
#[derive(Clone, Copy, Debug)]
pub struct State {
    pub place: Place,
    pub value: Value,
    /// Whether nothing has read it since it was put there. Only then is an argument register
    /// known to be an argument and not a leftover.
    pub is_fresh: bool,
    /// Whether it is the second word of a vector.
    pub is_high: bool,
    /// Whether it has been read from a static word.
    pub was_stored: bool,
    /// The call, in the function where the trace began, that led here; 0 if none.
    pub context: u64,
    pub depth: u8,
}

/// Follows values, reusing its tables from one trace to the next.
pub struct Tracer<'a> {
    pub(super) routines: &'a Routines<'a>,
    pub(super) info: InstructionInfoFactory,
    pub(super) facts: Facts,
    /// Whether arguments are followed into the input's own functions.
    descends: bool,
    /// Whether static words and returns are followed too.
    pub(super) roams: bool,
    /// For each join, the first offset seen there and whether a second one has been.
    seen: HashMap<(Point, Place, u64, bool), (i64, bool)>,
    queue: VecDeque<(Point, State)>,
}

impl<'a> Tracer<'a> {
    pub fn new(routines: &'a Routines<'a>) -> Self {
        Self {
            routines,
            info: InstructionInfoFactory::new(),
            facts: Facts::default(),
            descends: false,
            roams: false,
            seen: HashMap::new(),
            queue: VecDeque::new(),
        }
    }

    /// What becomes of the immediate (or else the displacement) of the instruction at `site`.
    pub fn operand(&mut self, site: u64, is_immediate: bool, descends: bool) -> Facts {
        self.run(site, descends, |tracer, point| {
            let state = State::new(Place::Static(0));
            match is_immediate {
                true => tracer.use_as_source(point, state),
                false => tracer.use_in_address(point, state, Register::None),
            }
        })
    }

    /// What becomes of the word at `address` that the instruction at `site` reads.
    pub fn load(&mut self, site: u64, address: u64) -> Facts {
        self.follow_load(site, address, true)
    }

    /// Like [`Self::load`], but not into callees.
    pub(super) fn load_within_function(&mut self, site: u64, address: u64) -> Facts {
        self.follow_load(site, address, false)
    }

    fn follow_load(&mut self, site: u64, address: u64, descends: bool) -> Facts {
        self.run(site, descends, |tracer, point| {
            let mut state = State::new(Place::Static(address));
            state.value.is_certain = false;
            tracer.use_as_source(point, state);
        })
    }

    /// Like [`Self::operand`], but through the whole program.
    pub(super) fn operand_anywhere(&mut self, site: u64, is_immediate: bool) -> Facts {
        self.roams = true;
        self.operand(site, is_immediate, true)
    }

    /// What becomes of the address that the distance from the GOT at `site` stands for.
    pub(super) fn got_offset(&mut self, site: u64, is_deep: bool) -> Facts {
        self.roams = is_deep;
        self.run(site, is_deep, |tracer, point| {
            let mut state = State::new(Place::Static(0));
            state.value.lacks_base = true;
            tracer.use_as_source(point, state);
        })
    }

    /// What becomes of the initial value of the word at `address`, through the whole program.
    pub(super) fn word_anywhere(&mut self, address: u64) -> Facts {
        self.roams = true;
        self.run_from(true, |tracer| tracer.rest_in(address, Value::default()))
    }

    /// What becomes of the result of the call at `site`.
    pub fn result(&mut self, site: u64) -> Facts {
        self.left_in(site, Place::Register(Register::RAX))
    }

    /// What becomes of the value that the call at `site` leaves in `place`.
    pub(super) fn left_in(&mut self, site: u64, place: Place) -> Facts {
        self.run(site, false, |tracer, point| tracer.define(point, State::new(place)))
    }

    /// What the function at `entry` does with its argument in this position.
    pub fn argument(&mut self, entry: u64, position: usize) -> Facts {
        self.run(entry, false, |tracer, point| {
            tracer.queue.push_back((point, State::new(Place::Register(ARGUMENTS[position]))));
        })
    }

    fn run(&mut self, site: u64, descends: bool, seed: impl FnOnce(&mut Self, Point)) -> Facts {
        self.run_from(descends, |tracer| {
            if let Some(point) = tracer.routines.point(site) {
                seed(tracer, point);
            }
        })
    }

    fn run_from(&mut self, descends: bool, seed: impl FnOnce(&mut Self)) -> Facts {
        self.descends = descends;
        self.seen.clear();
        self.queue.clear();
        seed(self);
        for _ in 0..STEP_LIMIT {
            let Some((point, state)) = self.queue.pop_front() else { break };
            self.step(point, state);
        }
        self.roams = false;
        std::mem::take(&mut self.facts)
    }

    /// The instruction at `point` has put a value in a new place.
    pub(super) fn define(&mut self, point: Point, state: State) {
        if let Some(next) = self.routines.next(point) {
            self.fall_into(next, State { is_fresh: true, ..state });
        }
    }

    fn fall_into(&mut self, point: Point, state: State) {
        match self.routines.get(point.part).jumps_to(point.index as usize).next() {
            Some(_) => _ = self.join(point, state),
            None => self.queue.push_back((point, state)),
        }
    }

    /// Arrives where paths meet. Says whether that was news.
    pub(super) fn join(&mut self, point: Point, state: State) -> bool {
        self.note_visit(point, state).map(|state| self.enqueue(point, state)).is_some()
    }

    pub(super) fn enqueue(&mut self, point: Point, state: State) {
        self.queue.push_back((point, state));
    }

    /// Returns the state, with its step, on the first two visits with different offsets.
    pub(super) fn note_visit(&mut self, point: Point, mut state: State) -> Option<State> {
        let key = (point, state.place, state.context, state.value.is_indexed());
        let offset = state.value.offset;
        match self.seen.get_mut(&key) {
            None => _ = self.seen.insert(key, (offset, false)),
            Some((first, is_full)) if !*is_full && *first != offset => {
                *is_full = true;
                if state.value.step == 0 {
                    state.value.step = offset.wrapping_sub(*first);
                }
            }
            Some(_) => return None,
        }
        Some(state)
    }

    fn jump(&mut self, from: Point, target: u64, state: State) -> bool {
        let here = self.routines.get(from.part).index_of(target);
        let here = here.map(|index| Point { index: index as u32, ..from });
        here.or_else(|| self.routines.point(target)).is_some_and(|point| self.join(point, state))
    }

    fn step(&mut self, point: Point, mut state: State) {
        let routines = self.routines;
        let instruction = routines.instruction(point);
        if let Place::Static(address) = state.place {
            return self.read_static(point, state, address);
        }
        match instruction.flow_control() {
            FlowControl::Return => {
                if state.place == Place::Register(Register::RAX) {
                    if state.depth == 0 {
                        self.escape(instruction, &state, Exit::Return);
                    }
                    self.returned(instruction, state);
                }
                return;
            }
            FlowControl::UnconditionalBranch | FlowControl::ConditionalBranch => {
                state.value.is_certain &= instruction.mnemonic() == Mnemonic::Jmp;
                let target = instruction.near_branch_target();
                let part = &routines.get(point.part);
                if part.index_of(target).is_none()
                    && routines.leaves_function(instruction.ip(), target)
                {
                    self.call(instruction, state);
                } else {
                    self.jump(point, target, state);
                }
            }
            _ => {
                let Some(after) = self.transfer(point, state) else { return };
                state = after;
            }
        }
        match instruction.mnemonic() {
            Mnemonic::Call if !self.call(instruction, state) => return,
            Mnemonic::Call => state.is_fresh = false,
            Mnemonic::Jmp if instruction.flow_control() == FlowControl::IndirectBranch => {
                self.dispatch(point, state);
            }
            _ => {}
        }
        if let Some(next) = routines.next(point) {
            self.fall_into(next, state);
        }
    }

    fn dispatch(&mut self, point: Point, mut state: State) {
        let instruction = self.routines.instruction(point);
        let cases = self.routines.cases(point.part);
        if cases.is_empty() || instruction.is_ip_rel_memory_operand() {
            self.call(instruction, state);
            return;
        }
        (state.value.is_certain, state.is_fresh) = (false, false);
        // The cases of all of a function's switches are one set, so they are entered only once.
        let key = (Point { index: u32::MAX, ..point }, state.place, state.context, false);
        if self.seen.insert(key, (0, true)).is_none() {
            state.value.is_remote = true;
            for &case in cases {
                self.jump(point, case, state);
            }
        }
    }

    /// Notes an argument. Says whether the value is still in its place after the call.
    fn call(&mut self, instruction: &Instruction, state: State) -> bool {
        use Register::{R12, R13, R14, R15, RBP, RBX};
        let Place::Register(register) = state.place else {
            if state.is_fresh && matches!(state.place, Place::Stack(Register::RSP, 0..16)) {
                self.escape(instruction, &state, Exit::Call);
            }
            return true;
        };
        if [RBX, RBP, R12, R13, R14, R15].contains(&register) {
            return true;
        }
        let callee = self.routines.callee(instruction);
        if let Some(position) = ARGUMENTS.iter().position(|&it| it == register) {
            // Nearly every function takes a first argument.
            if state.is_fresh || position == 0 {
                let is_c = matches!(callee, Callee::Import(name) if !name.starts_with("_Z"));
                let exit = if is_c { Exit::Library(position as u8) } else { Exit::Call };
                self.escape(instruction, &state, exit);
            }
            if let Callee::Local(entry) = callee
                && self.descends
                && state.depth < DEPTH_LIMIT
                && let Some(point) = self.routines.point(entry)
            {
                let context = if state.depth == 0 { instruction.ip() } else { state.context };
                let depth = state.depth + 1;
                self.join(point, State { context, depth, is_fresh: true, ..state });
            }
        }
        self.routines.survives(instruction, register)
    }

    pub(super) fn escape(&mut self, instruction: &Instruction, state: &State, exit: Exit) {
        let (at, value, depth) = (instruction.ip(), state.value, state.depth);
        let word = static_word(instruction, state).filter(|_| exit == Exit::Store);
        self.facts.escapes.push(Escape { at, value, exit, place: state.place, depth, word });
    }
}

impl State {
    pub(super) fn new(place: Place) -> Self {
        let value = Value { is_certain: true, ..Value::default() };
        Self {
            place,
            value,
            is_fresh: true,
            is_high: false,
            was_stored: false,
            context: 0,
            depth: 0,
        }
    }

    /// How far into its vector it lies.
    pub(super) fn lane_offset(&self) -> u64 {
        8 * u64::from(self.is_high)
    }
}
