//! The `pushcast` command.

fn main() -> std::process::ExitCode {
    pushcast::cli::main()
}
