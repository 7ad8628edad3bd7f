fn main() -> std::process::ExitCode {
    southd_controller::main()
}
