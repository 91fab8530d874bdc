//! Strided intervals: the sets of numbers that value ranges are made of.

use crate::arch::Condition;

/// The numbers from `low` to `high` that differ from `phase` by a multiple of `stride`.
///
/// `i64::MIN` and `i64::MAX` stand for no bound. Sums and products do not wrap at 64 bits, since
/// no address or index of a valid program does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Interval {
    /// The lower bound.
    pub low: i64,
    /// The upper bound.
    pub high: i64,
    /// 0 for a single number.
    pub stride: u64,
    /// Congruent to every member.
    pub phase: i64,
    /// Whether the members are link-time addresses, to which the loader adds the module's base.
    pub is_address: bool,
    /// Whether a missing bound is that of a loop counter, which stops before it overflows.
    pub is_counter: bool,
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

fn is_open(bound: i64) -> bool {
    bound == i64::MIN || bound == i64::MAX
}

impl Interval {
    /// Any number.
    pub const ANY: Self = Self::between(i64::MIN, i64::MAX);

    /// Every number from `low` to `high`.
    pub const fn between(low: i64, high: i64) -> Self {
        let stride = (low != high) as u64;
        Self { low, high, stride, phase: low, is_address: false, is_counter: false }
    }

    /// This number alone.
    pub const fn only(number: i64) -> Self {
        Self::between(number, number)
    }

    /// Its one member, if it has no more.
    pub fn exact(self) -> Option<i64> {
        (self.low == self.high && !is_open(self.low)).then_some(self.low)
    }

    /// Whether `number` is a member.
    pub fn contains(self, number: i64) -> bool {
        (self.low..=self.high).contains(&number)
            && (self.stride == 0 || number.abs_diff(self.phase).is_multiple_of(self.stride))
    }

    /// The members of both, and what lies between.
    pub fn join(self, other: Self) -> Self {
        if self.is_address != other.is_address {
            return Self { is_address: true, ..Self::ANY };
        }
        let stride = gcd(gcd(self.stride, other.stride), self.phase.abs_diff(other.phase));
        let (low, high) = (self.low.min(other.low), self.high.max(other.high));
        Self { low, high, stride, is_counter: self.counts_with(other), ..self }
    }

    /// The sums of a member of each.
    pub fn plus(self, other: Self) -> Self {
        let sum = |a: i64, b: i64, open| {
            if is_open(a) || is_open(b) { open } else { a.saturating_add(b) }
        };
        let (stride, phase) = match self.phase.checked_add(other.phase) {
            Some(phase) => (gcd(self.stride, other.stride), phase),
            None => (1, 0),
        };
        let (low, high) =
            (sum(self.low, other.low, i64::MIN), sum(self.high, other.high, i64::MAX));
        let is_address = self.is_address || other.is_address;
        Self { low, high, stride, phase, is_address, is_counter: self.counts_with(other) }.reduced()
    }

    /// The differences of a member of each.
    pub fn minus(self, other: Self) -> Self {
        let difference = self.plus(Self { is_address: false, ..other }.times(-1));
        match (self.is_address, other.is_address) {
            (false, true) => Self::ANY,
            (is_address, is_less_address) => {
                Self { is_address: is_address != is_less_address, ..difference }
            }
        }
    }

    /// Its members times `factor`.
    pub fn times(self, factor: i64) -> Self {
        let this = self.as_number().reduced();
        let scaled = |bound: i64| match is_open(bound) {
            true if (bound > 0) == (factor > 0) => i64::MAX,
            true => i64::MIN,
            false => bound.saturating_mul(factor),
        };
        let (a, b) = (scaled(this.low), scaled(this.high));
        match this.stride.checked_mul(factor.unsigned_abs()).zip(this.phase.checked_mul(factor)) {
            _ if factor == 0 => Self::only(0),
            Some((stride, phase)) if a != b || !is_open(a) => {
                Self { low: a.min(b), high: a.max(b), stride, phase, ..this }
            }
            _ => Self::ANY,
        }
    }

    /// Its members shifted right.
    pub fn shifted(self, count: u8, is_signed: bool) -> Self {
        let this = self.as_number();
        let shift = |bound: i64| if is_open(bound) { bound } else { bound >> count };
        match is_signed || this.low >= 0 {
            true => Self::between(shift(this.low), shift(this.high)),
            false => Self::between(0, (u64::MAX >> count) as i64),
        }
    }

    /// The bits that a member of each share.
    pub fn masked(self, mask: Self) -> Self {
        let limits = [self, mask].map(Self::as_number).into_iter().filter(|it| it.low >= 0);
        let range = limits.map(|it| it.high).min().map_or(Self::ANY, |high| Self::between(0, high));
        match mask.as_number().exact() {
            Some(bits) if bits != 0 && range.exact().is_none() => {
                Self { stride: 1 << bits.trailing_zeros().min(32), phase: 0, ..range }
            }
            _ => range,
        }
    }

    /// What the low `bytes` of its members are, read with or without a sign.
    pub fn truncated(self, bytes: u8, is_signed: bool) -> Self {
        if bytes >= 8 {
            return self;
        }
        let (this, modulus) = (self.as_number(), 1i64 << (8 * bytes));
        let least = if is_signed { -modulus / 2 } else { 0 };
        let view = least..=least + modulus - 1;
        let turns =
            |bound: i64| (!is_open(bound)).then(|| bound.saturating_sub(least).div_euclid(modulus));
        match (turns(this.low), turns(this.high)) {
            (Some(low), Some(high)) if low == high => {
                this.plus(Self::only(low.saturating_mul(-modulus)))
            }
            (Some(0), None) if this.is_counter && bytes == 4 => Self { high: *view.end(), ..this },
            (None, Some(0)) if this.is_counter && bytes == 4 => Self { low: least, ..this },
            // Wrapping keeps only the powers of two in a stride.
            _ => Self {
                stride: gcd(this.stride, modulus as u64).max(1),
                phase: this.phase,
                ..Self::between(least, *view.end())
            },
        }
    }

    /// The members that can stand in this relation to a member of `other`; none if there is none.
    pub fn given(self, condition: Condition, other: Self) -> Option<Self> {
        use Condition::*;
        let step = |bound: i64, by: i64| if is_open(bound) { bound } else { bound + by };
        let (low, high) = match condition {
            _ if self.is_address != other.is_address => (i64::MIN, i64::MAX),
            Equal => (other.low, other.high),
            NotEqual => match other.exact() {
                Some(number) if number == self.low => (number + 1, i64::MAX),
                Some(number) if number == self.high => (i64::MIN, number - 1),
                _ => (i64::MIN, i64::MAX),
            },
            // Without a sign, what is negative here is very large.
            Less { is_signed: false } | LessOrEqual { is_signed: false } if other.low < 0 => {
                (i64::MIN, i64::MAX)
            }
            Greater { is_signed: false } | GreaterOrEqual { is_signed: false } if self.low < 0 => {
                (i64::MIN, i64::MAX)
            }
            Less { is_signed } => (if is_signed { i64::MIN } else { 0 }, step(other.high, -1)),
            LessOrEqual { is_signed } => (if is_signed { i64::MIN } else { 0 }, other.high),
            Greater { .. } => (step(other.low, 1), i64::MAX),
            GreaterOrEqual { .. } => (other.low, i64::MAX),
        };
        self.within(low, high)
    }

    /// The members from `low` to `high`; none if there is none.
    pub fn within(self, low: i64, high: i64) -> Option<Self> {
        let (mut low, mut high) = (self.low.max(low), self.high.min(high));
        let excess = |bound: i64| {
            (i128::from(bound) - i128::from(self.phase)).rem_euclid(self.stride.max(1).into())
                as u64
        };
        if !is_open(low) && excess(low) != 0 {
            low = low.checked_add_unsigned(self.stride - excess(low))?;
        }
        if !is_open(high) {
            high = high.checked_sub_unsigned(excess(high))?;
        }
        (low <= high).then(|| Self { low, high, ..self }.reduced())
    }

    fn counts_with(self, other: Self) -> bool {
        let is_bounded =
            |it: Self| !is_open(it.low) && !is_open(it.high) && it.high.abs_diff(it.low) < 1 << 31;
        (self.is_counter || other.is_counter)
            && [self, other].iter().all(|&it| it.is_counter || is_bounded(it))
    }

    /// Where the loader puts the module is unknown, and so is an address taken as a number.
    fn as_number(self) -> Self {
        if self.is_address { Self::ANY } else { self }
    }

    fn reduced(self) -> Self {
        match (self.exact(), self.stride) {
            (Some(number), _) => Self { stride: 0, phase: number, ..self },
            (None, 0 | 1) => Self { stride: 1, phase: 0, ..self },
            (None, stride) => {
                Self { phase: i128::from(self.phase).rem_euclid(stride.into()) as i64, ..self }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::{Condition, Interval};

    /// An interval and one of its members.
    fn member() -> impl Strategy<Value = (Interval, i64)> {
        let start = prop_oneof![-300i64..300, -(1i64 << 33)..1 << 33];
        (start, 1i64..40, 0i64..300, 0i64..300).prop_map(|(start, stride, below, above)| {
            let steps = Interval::between(-below, above).times(stride);
            (steps.plus(Interval::only(start)), start)
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 2000, ..ProptestConfig::default() })]

        #[test]
        fn every_operation_keeps_its_true_result((a, x) in member(), (b, y) in member(), factor in -9i64..9, count in 1u8..40) {
            prop_assert!(a.contains(x) && a.join(b).contains(x) && a.join(b).contains(y));
            prop_assert!(a.plus(b).contains(x + y) && a.minus(b).contains(x - y));
            prop_assert!(a.times(factor).contains(x * factor));
            prop_assert!(a.masked(b).contains(x & y) && a.masked(Interval::only(y)).contains(x & y));
            prop_assert!(a.shifted(count, true).contains(x >> count));
            prop_assert!(a.shifted(count, false).contains((x as u64 >> count) as i64));
            prop_assert!(a.truncated(1, true).contains((x as i8).into()));
            prop_assert!(a.truncated(4, false).contains((x as u32).into()));
            prop_assert!(a.truncated(4, true).contains((x as i32).into()));
        }

        #[test]
        fn a_condition_keeps_the_members_that_meet_it((a, x) in member(), (b, y) in member(), is_signed: bool) {
            let is_less = if is_signed { x < y } else { (x as u64) < y as u64 };
            let relations = [(Condition::Equal, x == y), (Condition::Less { is_signed }, is_less), (Condition::LessOrEqual { is_signed }, is_less || x == y)];
            for (condition, holds) in relations {
                let condition = if holds { condition } else { condition.negated() };
                prop_assert!(a.given(condition, b).is_some_and(|it| it.contains(x)));
                prop_assert!(b.given(condition.mirrored(), a).is_some_and(|it| it.contains(y)));
            }
        }
    }
}
