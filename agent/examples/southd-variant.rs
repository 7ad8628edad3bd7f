//! The agent with other map layouts, to upgrade to in tests. `make test-build` builds it.

fn main() -> std::process::ExitCode {
    southd::main()
}
