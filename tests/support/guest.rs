//! The program that runs the tests' jobs inside the virtual machine.

fn main() -> std::io::Result<()> {
    polytope_tests::vm::serve()
}
