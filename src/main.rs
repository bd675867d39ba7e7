fn main() -> std::process::ExitCode {
    psync_proxy::main()
}
