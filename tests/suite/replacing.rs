//! Putting the output on disk: modes and privileges, and failures that must harm nothing.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::Path;

use polytope_tests::{Backend, End, Job, protect, rewrite, rewriter, vm};

use crate::keeper::{Keeper, PLAIN, names_in, shell};

fn mode(file: &Path) -> u32 {
    fs::metadata(file).unwrap().permissions().mode() & 0o7777
}

/// A script that gets the command, less its `-o`, as `$1` to `$4`, and a folder as `$5`.
fn around_rewrite(script: &str, keeper: &Keeper, folder: &Path) -> Job {
    let job = Job::script(script).args([rewriter(), &keeper.original]).arg("--policy");
    job.args([&keeper.policy, folder])
}

#[test]
fn keeps_the_mode_whatever_the_umask() {
    let keeper = Keeper::new(PLAIN);
    for (wanted, umask) in [(0o750, "000"), (0o755, "077"), (0o444, "022")] {
        fs::set_permissions(&keeper.original, Permissions::from_mode(wanted)).unwrap();
        let script = format!(r#"umask {umask}; "${{@:1:4}}" -o "$5/out""#);
        around_rewrite(&script, &keeper, &keeper.scratch).run().expect_success();
        assert_eq!(mode(&keeper.scratch.join("out")), wanted);
    }
}

#[test]
fn set_id_input_needs_a_runtime_folder() {
    let keeper = Keeper::new(PLAIN);
    let runtime = keeper.scratch.folder("runtime");
    protect(&keeper.original, &keeper.policy, &runtime.join("unused"), Backend::Pages);
    for (bits, word) in [(0o4755, "setuid"), (0o2755, "setgid")] {
        fs::set_permissions(&keeper.original, Permissions::from_mode(bits)).unwrap();
        let folder = keeper.scratch.folder(word);
        let job = rewrite(&keeper.original, &keeper.policy, &folder.join("out"));
        let refusal = job.run();
        assert_eq!(refusal.end, End::Exit(1), "{refusal}");
        assert!(refusal.stderr.contains(word) && refusal.stderr.contains("--runtime-dir"));
        assert!(names_in(&folder).is_empty());

        job.arg("--runtime-dir").arg(&runtime).run().expect_success();
        fs::remove_file(folder.join("libpolytope.so.1")).unwrap();
        assert_eq!(mode(&folder.join("out")), bits);
        keeper.expect_protected(&folder.join("out"), Backend::Pages);
    }
}

/// Giving a file to another user takes root, which the virtual machine has.
#[test]
fn a_setuid_program_runs_protected_in_secure_mode() {
    let keeper = Keeper::new(PLAIN);
    let staged = keeper.scratch.folder("staged");
    let job = rewrite(&keeper.original, &keeper.policy, &staged.join("keeper"));
    job.args(["--runtime-dir", "/dev/shm/setuid", "--no-runtime"]).run().expect_success();
    assert_eq!(names_in(&staged), ["keeper"]);
    Job::new(rewriter()).args(["runtime", "-o"]).arg(&staged).run().expect_success();
    let install = r#"
        mkdir /dev/shm/setuid; cd /dev/shm/setuid; mount -t tmpfs none "$PWD"; cd "$PWD"
        install -m 755 "$1"/libpolytope.so.1 .
        install -m 4755 -o 1234 "$1"/keeper ."#;
    vm::run(&Job::script(install).arg(&staged)).expect_success();
    let installed = Job::new("/dev/shm/setuid/keeper");
    vm::run(&installed.clone().arg("privileged")).expect_same(&Job::new(&keeper.original).run());
    vm::run(&installed.arg("peek")).expect_denied();
}

#[test]
fn file_capabilities_need_a_runtime_folder_and_are_kept() {
    let keeper = Keeper::new(PLAIN);
    let script = keeper.scratch.write(
        "script",
        r#"PATH=$PATH:/sbin
           setcap cap_net_bind_service=ep "$2"
           if "${@:1:4}" -o "$5/refused"; then exit 1; fi
           "${@:1:4}" -o "$5/out" --runtime-dir /usr/lib/keeper
           getcap "$5/out""#,
    );
    let script = format!(r#"fakeroot bash -e {script:?} "$@""#);
    let outcome = around_rewrite(&script, &keeper, &keeper.scratch).run().expect_success();
    assert!(outcome.stderr.contains("has file capabilities"), "{outcome}");
    assert!(outcome.stdout.contains("out cap_net_bind_service=ep"), "{outcome}");
}

#[test]
fn the_output_may_name_the_input_or_a_link_to_it() {
    for name in ["original", "link"] {
        let keeper = Keeper::new(PLAIN);
        symlink("original", keeper.scratch.join("link")).unwrap();
        protect(&keeper.original, &keeper.policy, &keeper.scratch.join(name), Backend::Pages);
        keeper.expect_protected(&keeper.original, Backend::Pages);
        assert!(keeper.scratch.join("link").is_symlink());
    }
}

#[test]
fn the_runtime_goes_beside_the_file_that_a_link_leads_to() {
    let keeper = Keeper::new(PLAIN);
    keeper.scratch.write("real/program", "old");
    let link = keeper.scratch.folder("bin").join("program");
    symlink("../real/program", &link).unwrap();
    protect(&keeper.original, &keeper.policy, &link, Backend::Pages);
    keeper.expect_protected(&link, Backend::Pages);
}

#[test]
fn a_failure_or_a_kill_while_writing_harms_nothing() {
    let keeper = Keeper::new(PLAIN);
    // A payload makes the program the largest file, so the limits strike in each file in turn.
    shell(r#"head -c 20M /dev/zero >> "$1""#, &[&keeper.original]);
    let old = keeper.scratch.write("folder/out", "the old output");
    let folder = old.parent().unwrap();
    for kibibytes in [1, 16 << 10] {
        for (trap, end) in [("trap '' XFSZ", End::Exit(1)), ("", End::Signal(libc::SIGXFSZ))] {
            let script =
                format!("{trap}\nulimit -f {kibibytes}; exec \"${{@:1:4}}\" -o \"$5/out\"");
            let outcome = around_rewrite(&script, &keeper, folder).run();
            assert_eq!(outcome.end, end, "{outcome}");
            assert!(trap.is_empty() || outcome.stderr.contains("cannot be written"), "{outcome}");
            assert_eq!(names_in(folder), ["out"]);
            assert_eq!(fs::read(&old).unwrap(), b"the old output");
        }
    }
}

/// Mounting a small disk takes root, which the virtual machine has.
#[test]
fn a_full_disk_harms_nothing() {
    let keeper = Keeper::new(PLAIN);
    let script = r#"
        mount -t tmpfs -o size=32k none "$5"
        trap 'umount "$5"' EXIT
        echo old output > "$5/out"
        "${@:1:4}" -o "$5/out" || echo "status $?"
        ls -A "$5"; cat "$5/out""#;
    let outcome = vm::run(&around_rewrite(script, &keeper, &keeper.scratch.folder("disk")));
    assert!(outcome.stderr.contains("No space left"), "{outcome}");
    assert_eq!(outcome.expect_success().stdout, "status 1\nout\nold output\n");
}
