//! What happens when a thread is about to wait or to end the process: `learn` scans it.

use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release};
use std::time::{Duration, Instant};

use crate::channel::{self, Channel, Slot};
use crate::entry::{enter, own_stack, wake_up};
use crate::hooks::stream_buffer;
use crate::records::{Flow, Record, When};
use crate::sys::{self, Pointer};
use crate::tracker::Tracker;

/// A thread goes on after this long, since `learn` must then be gone.
const PATIENCE: Duration = Duration::from_secs(60);
/// A larger segment is not searched for anchors, since that would touch all its pages.
const ANCHOR_LIMIT: usize = 16 << 20;
const PR_SET_DUMPABLE: usize = 4;

unsafe extern "C" {
    static stdout: Pointer;
    static stderr: Pointer;
}

pub extern "C" fn before_waiting() {
    rest(false);
}

pub extern "C" fn before_ending() {
    wake_up();
    enter(Tracker::find_anchors);
    rest(true);
}

fn rest(is_end: bool) {
    let resting = enter(|tracker| Some((tracker.resting(is_end)?, tracker.has_news)));
    let Some(Some(((channel, events, begun), has_news))) = resting else {
        return;
    };
    let is_free =
        |it: &&Slot| it.state.compare_exchange(Slot::FREE, Slot::TAKEN, AcqRel, Relaxed).is_ok();
    let Some(slot) = channel.slots.iter().find(is_free) else { return };
    // SAFETY: none of these takes a pointer. A program that keeps secrets often forbids reading
    // its memory, which would shut `learn` out.
    unsafe {
        sys::call(sys::PRCTL, [PR_SET_DUMPABLE, 1]);
        slot.process.store(sys::call(sys::GETPID, []) as u32, Relaxed);
        slot.thread.store(if is_end { 0 } else { sys::call(sys::GETTID, []) as u32 }, Relaxed);
    }
    slot.has_news.store(has_news.into(), Relaxed);
    slot.state.store(Slot::ASKED, Release);
    channel.bell.fetch_add(1, Release);
    channel::wake(&channel.bell);
    while slot.state.load(Acquire) == Slot::ASKED {
        if channel.is_closed.load(Relaxed) != 0 || begun.elapsed() > PATIENCE {
            return channel.is_closed.store(1, Relaxed);
        }
        channel::wait(&slot.state, Slot::ASKED, Duration::from_millis(100));
    }
    enter(|tracker| {
        tracker.rest_budget.end(begun);
        // If another thread has worked meanwhile, the process was not at rest.
        if slot.state.load(Acquire) == Slot::ANSWERED && (is_end || tracker.events == events) {
            tracker.rested(slot);
        }
    });
    slot.state.store(Slot::FREE, Release);
}

impl Tracker {
    /// Does what the tracer can do by itself, and says whether a scan is due.
    fn resting(&mut self, is_end: bool) -> Option<(&'static Channel, u64, Instant)> {
        if !is_end {
            let site = self.site();
            self.records.count(Record::Rests(site));
        }
        let is_urgent = is_end || self.has_news;
        if self.events == self.scanned_at && !is_end {
            return None;
        }
        self.search_stack(is_urgent);
        self.end_request();
        if is_urgent || self.walk_budget.begin().is_some() {
            self.find_named();
        }
        let channel = self.channel.filter(|it| it.is_closed.load(Relaxed) == 0);
        let Some(channel) = channel.filter(|_| !self.setup.matcher.is_empty()) else {
            (self.scanned_at, self.has_news) = (self.events, false);
            return None;
        };
        let begun = if is_urgent { Instant::now() } else { self.rest_budget.begin()? };
        Some((channel, self.events, begun))
    }

    /// Records the words of the input's open data that point into a partition.
    fn find_anchors(&mut self) {
        let segments = self.module().into_iter().flat_map(|it| it.1).filter(|it| it.1);
        for (range, _) in segments
            .filter(|it| it.0.len() <= ANCHOR_LIMIT && sys::partition_at(it.0.start).is_none())
        {
            for word in (range.start.next_multiple_of(8)..range.end.saturating_sub(7)).step_by(8) {
                if word % 4096 == 0 && sys::partition_at(word).is_some() {
                    break;
                }
                // SAFETY: the word is in a writable segment, and in no partition.
                let pointer = unsafe { *(word as *const usize) };
                if pointer >> 32 != 0 && sys::partition_at(pointer).is_some() {
                    let memory = self.memory_at(word, false);
                    self.records.count(Record::Anchor(memory));
                }
            }
        }
    }

    fn rested(&mut self, answer: &Slot) {
        // SAFETY: libc's standard streams are never freed.
        for buffer in unsafe { [stream_buffer(stdout), stream_buffer(stderr)] } {
            if buffer.len() > 1 {
                self.note_buffer(buffer, Flow::Out, true);
            }
        }
        for copy in answer.copies.iter().take(answer.count.load(Relaxed) as usize) {
            let [start, end, secret] = copy.each_ref().map(|word| word.load(Relaxed) as usize);
            if !own_stack().contains(&start) {
                let requests = self.requests;
                let mark = self.sight(start..end, secret, 0, None);
                let when = if !std::mem::replace(&mut mark.has_rested, true) {
                    mark.rested_after = Some(requests);
                    When::Rest
                } else if mark.rested_after.take_if(|before| *before < requests).is_some() {
                    When::Kept
                } else {
                    continue;
                };
                let sighting = mark.sighting;
                self.records.count(Record::Copy(when, sighting));
            }
        }
        (self.scanned_at, self.has_news) = (self.events, false);
    }
}
