//! The `pushcast` command.

/// Many small pushes cost a seventh less with it than with the C library's.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    pushcast::cli::main()
}
