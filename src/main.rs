//! The `knee` program.

fn main() -> std::process::ExitCode {
    knee::main()
}
