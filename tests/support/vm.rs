//! Runs jobs in one long-lived virtual machine whose CPU has protection keys.
//!
//! A boot takes seconds, so the first job starts the machine and all tests of the
//! process share it. Numbered jobs go in and numbered outcomes come back, one JSON
//! line each. The machine powers off when its input closes, however the tests end.

use std::collections::BTreeMap;
use std::io::{self, BufRead, BufReader, Write};
use std::process::{ChildStdin, Command, Stdio};
use std::sync::{LazyLock, Mutex, mpsc};
use std::thread;
use std::time::Duration;

use crate::{Job, Outcome, folders, root, tool};

/// The guest ends hung jobs itself. An answer that is this much later means that it hangs too.
const BOOT_LIMIT: Duration = Duration::from_secs(300);

struct Machine {
    input: ChildStdin,
    next_number: u64,
}

static MACHINE: LazyLock<Mutex<Machine>> = LazyLock::new(|| Mutex::new(boot()));

/// Who waits for each job; `None` once the machine has stopped.
static WAITING: Mutex<Option<BTreeMap<u64, mpsc::Sender<Outcome>>>> =
    Mutex::new(Some(BTreeMap::new()));

fn boot() -> Machine {
    let mut child = Command::new(root().join("tests/tools/pku-vm"))
        .arg(tool::executable("polytope-test-guest"))
        .current_dir(folders::scratch_root())
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .expect("tests/tools/pku-vm starts");
    let (input, output) = (child.stdin.take().unwrap(), child.stdout.take().unwrap());
    thread::spawn(move || {
        for line in BufReader::new(output).lines().map_while(Result::ok) {
            let Ok((number, outcome)) = serde_json::from_str::<(u64, Outcome)>(&line) else {
                break;
            };
            let waiter =
                WAITING.lock().unwrap().as_mut().and_then(|waiting| waiting.remove(&number));
            waiter.map(|waiter| waiter.send(outcome));
        }
        WAITING.lock().unwrap().take();
        child.wait()
    });
    Machine { input, next_number: 0 }
}

/// Runs a job under emulation, even where this machine has keys.
pub fn run(job: &Job) -> Outcome {
    let (sender, receiver) = mpsc::channel();
    let sent = {
        let mut machine = MACHINE.lock().unwrap();
        machine.next_number += 1;
        let number = machine.next_number;
        WAITING.lock().unwrap().as_mut().map(|waiting| waiting.insert(number, sender));
        send(&mut machine.input, &(number, job))
    };
    let outcome = sent.ok().and_then(|()| receiver.recv_timeout(job.limit() + BOOT_LIMIT).ok());
    outcome.expect("the virtual machine has stopped; try `tests/tools/pku-vm true`")
}

/// The guest's side: runs jobs from standard input, several at a time, until it closes.
pub fn serve() -> io::Result<()> {
    for line in io::stdin().lines() {
        let (number, job): (u64, Job) = serde_json::from_str(&line?)?;
        thread::spawn(move || {
            let outcome = job.run();
            send(&mut io::stdout().lock(), &(number, outcome))
        });
    }
    Ok(())
}

fn send(stream: &mut impl Write, message: &impl serde::Serialize) -> io::Result<()> {
    let mut line = serde_json::to_vec(message)?;
    line.push(b'\n');
    stream.write_all(&line)
}
