//! The `pushcast` command.

/// The system's allocator takes a sixth of a busy gateway's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pushcast::cli::main()
}
