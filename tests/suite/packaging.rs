//! Installing the tool, and using it in a package build.

use std::fs;
use std::path::Path;

use polytope_tests::{Backend, Job, Scratch, fixture, rewriter, root, vm};

use crate::keeper::{Keeper, PLAIN, shell};

#[test]
fn debhelper_builds_a_package_whose_program_runs_protected() {
    let scratch = Scratch::new("debhelper");
    let build = r#"
        cp -r "$1" source; cp "$2"/keeper.{c,yaml} source
        mkdir bin; ln -s "$3" bin/polytope-rewrite
        (cd source; PATH=$OLDPWD/bin:$PATH DEB_BUILD_OPTIONS= dpkg-buildpackage -b --no-sign)
        dpkg-deb -x keeper_1.0_amd64.deb root
        dpkg-deb -x keeper-dbgsym_1.0_amd64.deb symbols
        cp --parents -L /lib64/ld-linux-x86-64.so.2 /lib/x86_64-linux-gnu/{libc.so.6,libgcc_s.so.1} root"#;
    let job = Job::script(build).args([&fixture("packaging"), &fixture("output"), rewriter()]);
    job.in_folder(&scratch).hung_after(600).run().expect_success();
    let depends = shell(r#"dpkg-deb -f "$1"/keeper_1.0_amd64.deb Depends"#, &[&scratch]);
    assert!(depends.starts_with("libc6 (") && !depends.contains("keeper"), "{depends}");

    // The program names the runtime by its installed path, and chroot takes root.
    let original = Job::new(scratch.join("source/keeper"));
    let installed = Job::script(r#"PATH=$PATH:/sbin exec chroot "$@""#);
    let installed = installed.arg(scratch.join("root")).arg("/usr/bin/keeper");
    vm::run(&installed).expect_same(&original.run());
    original.arg("peek").run().expect_success();
    vm::run(&installed.arg("peek")).expect_denied();

    let debugger = r#"gdb -nx -batch -iex "set debug-file-directory $1/symbols/usr/lib/debug" \
                          -ex 'print key' "$1/root/usr/bin/keeper""#;
    assert!(shell(debugger, &[&scratch]).contains("initialised secret"));
}

#[test]
fn two_rpm_packages_with_a_runtime_each_install_together() {
    let scratch = Scratch::new("rpm");
    let build = r#"
        mkdir bin; ln -s "$3" bin/polytope-rewrite
        for name in keeper other; do
            sed "s/^Name: keeper/Name: $name/; s/-O2/-O2 -frandom-seed=$name/" "$1/keeper.spec" > $name.spec
            HOME=$PWD PATH=$PWD/bin:$PATH rpmbuild -bb --define "_topdir $PWD/rpm" \
                --define "_sourcedir $2" --define "_tmppath $PWD" $name.spec >&2
        done
        rpm --root "$PWD/root" --dbpath /db --query --list --package rpm/RPMS/*/*.rpm"#;
    let job = Job::script(build).args([&fixture("packaging"), &fixture("output"), rewriter()]);
    let listing = job.in_folder(&scratch).hung_after(600).run().expect_success().stdout;
    let is_file = |path: &&str| !listing.contains(&format!("{path}/"));
    let files = Vec::from_iter(listing.lines().filter(is_file));
    assert_eq!(files.iter().filter(|it| it.ends_with("/libpolytope.so.1")).count(), 2);
    assert_eq!(std::collections::BTreeSet::from_iter(&files).len(), files.len(), "{listing}");
}

#[test]
fn the_manual_shows_the_recipes_that_are_tested() {
    let manual = fs::read_to_string(root().join("docs/packaging.md")).unwrap();
    for recipe in ["packaging/debian/rules", "packaging/keeper.spec"] {
        assert!(manual.contains(&fs::read_to_string(fixture(recipe)).unwrap()), "{recipe}");
    }
}

/// Installs the tool with `script` from a copy of the checkout, removes all else, and uses it.
///
/// The script runs beside the copy, `source`, and a Cargo home whose crates.io is `registry`.
fn check_installed(script: &str) {
    let prepare = r#"
        cargo=$1 installed=$3
        mkdir source home
        (cd "$2"; git ls-files -z | xargs -0 cp --parents -t "$OLDPWD/source")
        git -C source init --quiet
        git -C source add --all
        git -C source -c user.name=test -c user.email=test@example.invalid commit --quiet -m copy
        (cd source; "$cargo" vendor --quiet --locked --respect-source-config ../registry)
        printf '[source.crates-io]\nreplace-with = "local"\n[source.local]\ndirectory = "%s"\n' \
            "$PWD/registry" > home/config.toml
        unset CARGO_TARGET_DIR
        # Optimising the rewriter would triple the time and show nothing more.
        export CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off
        install() { CARGO_HOME=$PWD/home "$cargo" install --locked --root "$installed" "$@"; }
    "#;
    // Outside the checkout, where Cargo finds neither its workspace nor its target folder.
    let (building, installed) = (tempfile::tempdir().unwrap(), tempfile::tempdir().unwrap());
    let job = Job::script(&[prepare, script].concat());
    let job = job.args([Path::new(env!("CARGO")), root(), installed.path()]);
    job.in_folder(building.path()).hung_after(3600).run().expect_success();
    building.close().unwrap();

    let tool = installed.path().join("bin/polytope-rewrite");
    let checkout = root().to_str().unwrap();
    assert!(!String::from_utf8_lossy(&fs::read(&tool).unwrap()).contains(checkout));
    let keeper = Keeper::new(PLAIN);
    let protected = keeper.scratch.join("protected");
    let job = Job::new(&tool).arg(&keeper.original).arg("--policy").arg(&keeper.policy);
    job.arg("-o").arg(&protected).in_folder(installed.path()).run().expect_success();
    for backend in Backend::selected() {
        keeper.expect_protected(&protected, backend);
    }
}

#[test]
#[ignore = "builds the tool from nothing"]
fn installs_from_git() {
    check_installed(r#"install --git "file://$PWD/source" polytope-rewrite"#);
}

#[test]
#[ignore = "builds the tool from nothing"]
fn installs_from_packaged_crates() {
    check_installed(
        r#"(cd source; "$cargo" package --locked --no-verify --workspace --exclude polytope-tests)
           for crate in source/target/package/*.crate; do
               tar -xzf "$crate" -C registry
               printf '{"files": {}, "package": "%.64s"}' "$(sha256sum "$crate")" \
                   > "registry/$(basename "$crate" .crate)/.cargo-checksum.json"
           done
           rm -rf source
           install polytope-rewrite"#,
    );
}
