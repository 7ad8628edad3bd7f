//! The `southd-controller` binary. All of its code is in the library.

fn main() -> std::process::ExitCode {
    southd_controller::main()
}
