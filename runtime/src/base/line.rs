//! Messages, built without allocating and written in one piece.

use core::sync::atomic::AtomicBool;
use core::sync::atomic::Ordering::Relaxed;

use super::sys;

const CAPACITY: usize = 1536;

/// Whether remarks are left out, because the workload of a trial may compare standard error.
pub static IS_QUIET: AtomicBool = AtomicBool::new(false);

/// One line of text. What does not fit is dropped.
pub struct Line {
    bytes: [u8; CAPACITY],
    length: usize,
}

impl Line {
    /// A line that starts with `polytope: `.
    #[inline(never)]
    pub fn new() -> Self {
        let mut line = Self::empty();
        line.text("polytope: ");
        line
    }

    /// A line with nothing in it.
    pub fn empty() -> Self {
        Self { bytes: [0; CAPACITY], length: 0 }
    }

    /// The text so far.
    #[cfg(feature = "audit")]
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }

    /// Appends text. Control characters become `?`, so no name can forge a second line.
    pub fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        self.bytes(text.as_ref())
    }

    #[inline(never)]
    fn bytes(&mut self, text: &[u8]) -> &mut Self {
        for &byte in text.iter().take(CAPACITY - 1 - self.length) {
            self.bytes[self.length] = if byte.is_ascii_control() { b'?' } else { byte };
            self.length += 1;
        }
        self
    }

    /// Appends `0x` and a hexadecimal number.
    pub fn hex(&mut self, number: usize) -> &mut Self {
        self.text("0x").digits(number, 16)
    }

    /// Appends a decimal number.
    pub fn decimal(&mut self, number: usize) -> &mut Self {
        self.digits(number, 10)
    }

    /// Appends a number in a base up to 16.
    pub fn digits(&mut self, number: usize, base: usize) -> &mut Self {
        if number >= base {
            self.digits(number / base, base);
        }
        self.text([b"0123456789abcdef"[number % base]])
    }

    /// The text, ended by a newline.
    pub fn terminated(&mut self) -> &[u8] {
        self.bytes[self.length] = b'\n';
        &self.bytes[..=self.length]
    }

    /// Writes the line to standard error.
    #[inline(never)]
    pub fn print(&mut self) {
        sys::write(libc::STDERR_FILENO, self.terminated());
    }

    /// Prints a remark.
    pub fn note(&mut self) {
        if !IS_QUIET.load(Relaxed) {
            self.print();
        }
    }

    /// Prints the line and aborts.
    pub fn abort(&mut self) -> ! {
        self.print();
        sys::die(libc::SIGABRT)
    }

    /// Prints the line and exits, because the program cannot run protected.
    pub fn refuse(&mut self) -> ! {
        self.print();
        sys::refuse_to_run()
    }
}

/// Prints a message and aborts.
#[cold]
pub fn fatal(message: &str) -> ! {
    Line::new().text(message).abort()
}
