//! Builds a function's SSA form.
//!
//! Blocks are visited in reverse postorder. A block gets a phi for each live location on which its
//! predecessors may differ, and the phis that turn out to have one input are then removed.

use super::cfg::{Block, Cfg, ROOT};
use super::frame::Frame;
use super::function::{Function, Input, Location, Node, Op, Value};
use super::liveness::{self, Demand};
use super::{Ir, Usage};
use crate::arch::{
    FRAME_POINTER, Flow, Lifter, Operand, Operation, Registers, STACK_POINTER, Semantics, Target,
};
use crate::input::program::Body;

/// The first node of every function.
const UNDEFINED: Value = Value(0);

/// What a call, tail call or return does with registers, beyond its own operand.
#[derive(Clone, Copy, Default)]
struct Handover {
    passed: Registers,
    clobbered: Registers,
}

impl Function {
    /// Decodes and analyses `body`.
    pub fn new(ir: Ir, body: Body) -> Self {
        let cfg = Cfg::new(ir, &body);
        let mut lifter = Lifter::default();
        let mut lifted = Vec::from_iter(cfg.instructions.iter().map(|it| lifter.lift(it)));
        for (it, flow) in lifted.iter_mut().zip(&cfg.flows) {
            if let Flow::Call(Target::Register(register)) | Flow::Jump(Target::Register(register)) =
                *flow
            {
                (it.first, it.reads) = (Operand::Register(register), Registers::of(register));
            }
        }
        let frame = Frame::new(&cfg, &lifted);
        let own = |it: &Semantics| Demand { reads: it.inputs(), overwrites: it.overwrites };
        let mut demands = Vec::from_iter(lifted.iter().map(own));
        let (handovers, is_complete) = handovers(ir, &body, &cfg, &frame, &mut demands);
        let live_after = liveness::registers_after(&cfg, &demands);
        let before = |(live, it): (&Registers, &Demand)| (*live - it.overwrites) | it.reads;
        let live_before = Vec::from_iter(live_after.iter().zip(&demands).map(before));

        let (nodes, inputs, users, first_user, guards, natures, unreachable) = Default::default();
        let made = vec![0..0; lifted.len()];
        let function = Self {
            body,
            cfg,
            frame,
            is_complete,
            nodes,
            inputs,
            users,
            first_user,
            made,
            live_before,
            live_after,
            guards,
            natures,
            unreachable,
        };
        let current = vec![UNDEFINED; Registers::CAPACITY + function.frame.slots.len()];
        let mut builder = Builder { ir, function, current, index: 0, block: ROOT };
        builder.blocks(&lifted, &handovers);
        builder.function.remove_trivial_phis();
        builder.function.list_users();
        builder.function
    }

    fn remove_trivial_phis(&mut self) {
        let all = || (0..self.nodes.len() as u32).map(Value);
        let mut phis = Vec::from_iter(all().filter(|&it| self.op(it) == Op::Phi));
        let mut replacements = Vec::from_iter(all());
        let resolve = |replacements: &[Value], mut value: Value| {
            while replacements[value.0 as usize] != value {
                value = replacements[value.0 as usize];
            }
            value
        };
        let mut count = usize::MAX;
        while std::mem::replace(&mut count, phis.len()) > phis.len() {
            phis.retain(|&phi| {
                let inputs = self.inputs(phi).iter().map(|it| resolve(&replacements, it.value));
                let mut others = inputs.filter(|&it| it != phi);
                let first = others.next().unwrap_or(UNDEFINED);
                let is_needed = others.any(|it| it != first);
                if !is_needed {
                    replacements[phi.0 as usize] = first;
                    let node = &mut self.nodes[phi.0 as usize];
                    (node.op, node.inputs) = (Op::Undefined, 0..0);
                }
                is_needed
            });
        }
        self.inputs.iter_mut().for_each(|it| it.value = resolve(&replacements, it.value));
    }

    fn list_users(&mut self) {
        let all = (0..self.nodes.len() as u32).map(Value);
        let edges = all.flat_map(|user| self.inputs(user).iter().map(move |it| (it.value, user)));
        let mut edges = Vec::from_iter(edges.filter(|it| it.0 != UNDEFINED));
        edges.sort_unstable();
        edges.dedup();
        self.first_user = vec![0; self.nodes.len() + 1];
        edges.iter().for_each(|it| self.first_user[it.0.0 as usize + 1] += 1);
        (1..self.first_user.len()).for_each(|it| self.first_user[it] += self.first_user[it - 1]);
        self.users = edges.into_iter().map(|it| it.1).collect();
    }
}

/// Works out each instruction's handover and adds it to its demand. Also says whether all code
/// that reads registers is reached from the entry.
fn handovers(
    ir: Ir,
    body: &Body,
    cfg: &Cfg,
    frame: &Frame,
    demands: &mut [Demand],
) -> (Vec<Handover>, bool) {
    // A register that is read after a call survives it, whatever the ABI says: compilers know
    // of callees, such as TLS descriptors, that preserve more.
    let read_after = liveness::registers_after(cfg, demands);
    let reads_registers = |block: &Block| {
        let first = cfg.indices(*block).start;
        let live = (read_after[first] - demands[first].overwrites) | demands[first].reads;
        live.overlaps(Registers::GENERAL - Registers::from_iter([STACK_POINTER, FRAME_POINTER]))
    };
    let is_complete =
        !cfg.successors(ROOT).iter().filter(|&&it| it != cfg.entry).any(reads_registers);

    let passed_to = |target: Option<u64>| match target {
        Some(target) if !ir.follows_the_abi(target) => Registers::GENERAL | Registers::ARGUMENTS,
        _ => Registers::ARGUMENTS,
    };
    let mut handovers = vec![Handover::default(); demands.len()];
    for (index, (handover, demand)) in handovers.iter_mut().zip(demands).enumerate() {
        match cfg.flows[index] {
            Flow::Call(target) => {
                let direct =
                    if let Target::Direct(address) = target { Some(address) } else { None };
                let written = ir.clobbered_by(target);
                handover.clobbered =
                    written - (read_after[index] - Registers::RESULTS - Registers::FLAGS);
                handover.passed = passed_to(direct);
            }
            Flow::Return if ir.follows_the_abi(body.entry) => handover.passed = Registers::RESULTS,
            Flow::Return => handover.passed = Registers::GENERAL | Registers::RESULTS,
            Flow::Branch(target) | Flow::Jump(Target::Direct(target))
                if cfg.is_tail_call(index) =>
            {
                handover.passed = passed_to(Some(target));
            }
            Flow::Jump(_) if cfg.is_tail_call(index) && frame.may_be_empty(index) => {
                handover.passed = Registers::ARGUMENTS;
            }
            _ => continue,
        }
        demand.reads |= handover.passed;
        demand.reads |= match cfg.flows[index] {
            Flow::Return => Registers::HIDDEN_RESULTS,
            _ => Registers::HIDDEN_ARGUMENTS,
        };
        demand.overwrites |= handover.clobbered;
    }
    (handovers, is_complete)
}

struct Builder<'a> {
    ir: Ir<'a>,
    function: Function,
    /// The value in each location: the registers by position, and then the slots.
    current: Vec<Value>,
    index: usize,
    block: Block,
}

fn variable(location: Location) -> Option<usize> {
    match location {
        Location::Register(register) => Registers::position(register),
        Location::Flags => Some(Registers::CAPACITY - 1),
        Location::Slot(slot) => Some(Registers::CAPACITY + slot as usize),
        Location::Temporary => None,
    }
}

fn location(variable: usize) -> Location {
    match variable.checked_sub(Registers::CAPACITY) {
        Some(slot) => Location::Slot(slot as u32),
        None => Registers::at(variable).map_or(Location::Flags, Location::Register),
    }
}

impl Builder<'_> {
    fn blocks(&mut self, lifted: &[Semantics], handovers: &[Handover]) {
        let Function { cfg, frame, live_before, .. } = &self.function;
        let [slots_in, slots_out] = liveness::slots(cfg, frame, lifted);
        let mut registers_in = vec![Registers::NONE; cfg.block_count()];
        let first = |block| cfg.indices(block).next().map(|it| live_before[it]);
        let out = |known: &[Registers], block| {
            cfg.successors(block).iter().fold(Registers::NONE, |all, &it| all | known[it])
        };
        for block in (0..cfg.block_count()).rev() {
            registers_in[block] = first(block).unwrap_or_else(|| out(&registers_in, block));
        }
        let registers_out = Vec::from_iter((0..cfg.block_count()).map(|it| out(&registers_in, it)));
        let variables = |registers: Registers, slots: &liveness::Slots| {
            let slots = slots.iter().map(|it| Registers::CAPACITY + it as usize);
            Vec::from_iter(registers.positions().chain(slots))
        };

        // The live values at the end of each visited block, sorted by variable.
        let mut ends: Vec<Option<Vec<(usize, Value)>>> = vec![None; cfg.block_count()];
        let (entry, order) = (cfg.entry, cfg.order().to_vec());
        let at_end = |ends: &[Option<Vec<(usize, Value)>>], from: Block, to: Block, wanted| {
            let values = ends[from].as_ref()?;
            let found = values.binary_search_by_key(&wanted, |it| it.0).ok();
            Some(found.filter(|_| from != ROOT || to == entry).map_or(UNDEFINED, |it| values[it].1))
        };
        let mut phis = Vec::new();
        self.add(Op::Undefined, Location::Temporary, &[]);
        for block in order {
            (self.block, self.index) = (block, self.function.cfg.indices(block).start);
            for variable in variables(registers_in[block], &slots_in[block]) {
                let predecessors = self.function.cfg.predecessors(block).iter();
                let mut values = predecessors.map(|&from| at_end(&ends, from, block, variable));
                let first = values.next().flatten();
                match first.filter(|_| values.all(|it| it == first)) {
                    Some(value) => self.current[variable] = value,
                    None if block == ROOT => _ = self.add(Op::Entry, location(variable), &[]),
                    None => phis.push((self.add(Op::Phi, location(variable), &[]).value, variable)),
                }
            }
            for index in self.function.cfg.indices(block) {
                let start = self.function.nodes.len() as u32;
                self.index = index;
                self.instruction(&lifted[index], handovers[index]);
                self.function.made[index] = start..self.function.nodes.len() as u32;
            }
            let live = variables(registers_out[block], &slots_out[block]).into_iter();
            ends[block] = Some(live.map(|it| (it, self.current[it])).collect());
        }
        let Function { cfg, nodes, inputs, .. } = &mut self.function;
        for (phi, variable) in phis {
            let (node, start) = (&mut nodes[phi.0 as usize], inputs.len() as u32);
            let block = node.block as Block;
            inputs.extend(cfg.predecessors(block).iter().map(|&from| Input {
                value: at_end(&ends, from, block, variable).unwrap_or(UNDEFINED),
                from: node.location,
            }));
            node.inputs = start..inputs.len() as u32;
        }
    }

    /// Adds a node, which becomes the value of `location`.
    fn add(&mut self, op: Op, location: Location, inputs: &[Input]) -> Input {
        let function = &mut self.function;
        let (value, start) = (Value(function.nodes.len() as u32), function.inputs.len() as u32);
        function.inputs.extend(inputs);
        let (index, block) = (self.index as u32, self.block as u32);
        let inputs = start..function.inputs.len() as u32;
        function.nodes.push(Node { op, location, index, block, inputs });
        variable(location).into_iter().for_each(|it| self.current[it] = value);
        Input { value, from: location }
    }

    fn temporary(&mut self, op: Op, inputs: &[Input]) -> Input {
        self.add(op, Location::Temporary, inputs)
    }

    fn get(&self, from: Location) -> Input {
        Input { value: variable(from).map_or(UNDEFINED, |it| self.current[it]), from }
    }

    fn all(&self, registers: Registers) -> Vec<Input> {
        registers.positions().map(|it| self.get(location(it))).collect()
    }

    /// The instruction's displacement or immediate.
    fn field(&mut self, number: i64, is_immediate: bool) -> Input {
        let (code, site) = (self.ir.code, self.function.cfg.instructions[self.index].ip());
        let first = code.first_operand_from(site);
        let own = (first..).zip(&code.operands[first..]).take_while(|(_, it)| it.site == site);
        let mut own = own.filter(|(_, it)| {
            matches!(it.usage, Usage::Immediate | Usage::GotOffset) == is_immediate
        });
        self.temporary(own.next().map_or(Op::Constant(number), |it| Op::Field(it.0 as u32)), &[])
    }

    fn address(&mut self, it: &Semantics) -> Input {
        let Some(memory) = it.memory else { return self.get(Location::Temporary) };
        let base = memory.base.map(|it| self.get(Location::Register(it)));
        let index =
            memory.index.map(|it| self.get(Location::Register(it))).map(|index| {
                match memory.scale {
                    1 => index,
                    scale => self.temporary(Op::Scale(scale.into()), &[index]),
                }
            });
        let is_bare = base.is_none() && index.is_none();
        let displacement =
            (memory.displacement != 0 || is_bare).then(|| self.field(memory.displacement, false));
        let segment = memory.is_thread_local.then(|| self.temporary(Op::Other, &[]));
        let terms = [base, index, displacement, segment].into_iter().flatten();
        let sum = terms.reduce(|sum, term| self.temporary(Op::Add, &[sum, term]));
        sum.unwrap_or(self.get(Location::Temporary))
    }

    fn read(&mut self, it: &Semantics, operand: Operand) -> Input {
        match (operand, self.function.frame.operand(self.index)) {
            (Operand::Register(register), _) => self.get(Location::Register(register)),
            (Operand::Immediate(number), _) => self.field(number, true),
            (Operand::Address, _) => self.address(it),
            (Operand::Memory, Some(slot)) => self.get(Location::Slot(slot)),
            (Operand::Memory, None) => {
                let address = self.address(it);
                self.temporary(Op::Load(it.memory.map_or(0, |it| it.size)), &[address])
            }
            (Operand::None, _) => self.get(Location::Temporary),
        }
    }

    /// Computes `op` at the instruction's width, and puts the result in `operand`.
    fn write(&mut self, it: &Semantics, operand: Operand, op: Op, inputs: &[Input]) -> Input {
        let computed = |builder: &mut Self| match op {
            Op::Copy => inputs[0],
            _ => builder.temporary(op, inputs),
        };
        let narrow = Op::Extend { bytes: it.width, is_signed: false };
        match (operand, self.function.frame.operand(self.index)) {
            (Operand::Register(register), _) => match it.width {
                4 => {
                    let wide = computed(self);
                    self.add(narrow, Location::Register(register), &[wide])
                }
                // The rest of the register stays, so only the low bytes are known.
                ..4 => self.add(Op::Other, Location::Register(register), inputs),
                _ => self.add(op, Location::Register(register), inputs),
            },
            (_, Some(slot)) => {
                let wide = computed(self);
                self.write_slot(slot, if it.width < 8 { narrow } else { Op::Copy }, wide)
            }
            _ => {
                let (value, address) = (computed(self), self.address(it));
                self.temporary(Op::Store(it.memory.map_or(0, |it| it.size)), &[address, value]);
                value
            }
        }
    }

    fn write_slot(&mut self, slot: u32, op: Op, value: Input) -> Input {
        if !self.function.frame.slots[slot as usize].is_exposed {
            return self.add(op, Location::Slot(slot), &[value]);
        }
        for other in Vec::from_iter(self.function.frame.overlapping(slot)) {
            self.add(Op::Other, Location::Slot(other), &[]);
        }
        let value = if op == Op::Copy { value } else { self.temporary(op, &[value]) };
        self.add(Op::Spill, Location::Slot(slot), &[value])
    }

    fn instruction(&mut self, it: &Semantics, handover: Handover) {
        if self.function.cfg.flows[self.index] != Flow::Next {
            return self.transfer(it, handover);
        }
        let (first, second) = (it.first, it.second);
        let unary = |builder: &mut Self, op| {
            let input = builder.read(it, second);
            builder.write(it, first, op, &[input])
        };
        let binary = |builder: &mut Self, op| {
            let mut inputs = vec![builder.read(it, first), builder.read(it, second)];
            inputs.extend((op == Op::Select).then(|| builder.get(Location::Flags)));
            match op {
                Op::Compare(_) => builder.temporary(op, &inputs),
                _ => builder.write(it, first, op, &inputs),
            }
        };
        let result = match it.operation {
            Operation::Nothing => return,
            Operation::Copy => unary(self, Op::Copy),
            Operation::Extend { bytes, is_signed } => unary(self, Op::Extend { bytes, is_signed }),
            Operation::Scale(factor) => unary(self, Op::Scale(factor)),
            Operation::Select => binary(self, Op::Select),
            Operation::Add => binary(self, Op::Add),
            Operation::Subtract => binary(self, Op::Subtract),
            Operation::And => binary(self, Op::And),
            Operation::Compare => binary(self, Op::Compare(it.width)),
            Operation::ShiftRight { count, is_signed } => {
                let mut input = self.read(it, first);
                if it.width < 8 {
                    input = self.temporary(Op::Extend { bytes: it.width, is_signed }, &[input]);
                }
                self.write(it, first, Op::ShiftRight { count, is_signed }, &[input])
            }
            Operation::Exchange => {
                let [a, b] = [first, second].map(|operand| self.read(it, operand));
                self.write(it, first, Op::Copy, &[b]);
                self.write(it, second, Op::Copy, &[a])
            }
            Operation::Push | Operation::Pop | Operation::Leave => return self.stack(it),
            Operation::Walk { sources, destinations } => {
                for pointer in self.all(sources | destinations) {
                    let is_write =
                        matches!(pointer.from, Location::Register(it) if destinations.contains(it));
                    self.temporary(Op::Walk { is_write }, &[pointer]);
                }
                return self.other(&Semantics { reads: it.reads - sources - destinations, ..*it });
            }
            Operation::Other => return self.other(it),
        };
        // The flags describe the result, so a branch on them finds it there.
        if it.writes.overlaps(Registers::FLAGS) {
            self.add(Op::Other, Location::Flags, &[Input { from: Location::Flags, ..result }]);
        }
    }

    fn stack(&mut self, it: &Semantics) {
        let top = self.function.frame.top(self.index);
        match (it.operation, top) {
            (Operation::Push, Some(slot)) => {
                let value = self.read(it, it.first);
                self.write_slot(slot, Op::Copy, value);
            }
            (Operation::Push, None) => {
                let value = self.read(it, it.first);
                self.temporary(Op::Store(8), &[self.get(Location::Temporary), value]);
            }
            (Operation::Pop, Some(slot)) => {
                self.write(it, it.first, Op::Copy, &[self.get(Location::Slot(slot))]);
            }
            (Operation::Pop, None) => _ = self.write(it, it.first, Op::Other, &[]),
            _ => _ = self.add(Op::Other, Location::Register(FRAME_POINTER), &[]),
        }
    }

    fn other(&mut self, it: &Semantics) {
        let mut inputs = self.all(it.reads);
        let memory = it.memory;
        inputs.extend(memory.filter(|it| it.is_read).map(|_| self.read(it, Operand::Memory)));
        inputs.extend(matches!(it.second, Operand::Immediate(_)).then(|| self.read(it, it.second)));
        let result = self.temporary(Op::Other, &inputs);
        if memory.is_some_and(|it| it.is_written) {
            self.write(&Semantics { width: 8, ..*it }, Operand::Memory, Op::Copy, &[result]);
        }
        for written in it.writes.positions().map(location) {
            self.add(Op::Other, written, &[result]);
        }
    }

    fn transfer(&mut self, it: &Semantics, Handover { passed, clobbered }: Handover) {
        let flow = self.function.cfg.flows[self.index];
        match flow {
            Flow::Branch(_) => _ = self.temporary(Op::Branch, &self.all(it.reads)),
            Flow::Call(target) | Flow::Jump(target) if !matches!(target, Target::Direct(_)) => {
                let target = self.read(it, it.first);
                self.temporary(Op::Dispatch, &[target]);
            }
            _ => {}
        }
        if passed != Registers::NONE {
            let op = if flow == Flow::Return { Op::Return } else { Op::Call };
            self.temporary(op, &self.all(passed));
        }
        let live = self.function.live_after[self.index];
        for position in (clobbered | it.writes).positions() {
            self.current[position] = UNDEFINED;
        }
        let results = (clobbered & Registers::RESULTS) | it.writes;
        for result in (results & live).positions() {
            self.add(Op::Result, location(result), &[]);
        }
    }
}
