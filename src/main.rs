fn main() -> std::process::ExitCode {
    prep_gdb::run(std::env::args_os().skip(1)).into()
}
