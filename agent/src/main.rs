fn main() -> std::process::ExitCode {
    southd::main()
}
