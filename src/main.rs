//! The `foresail` program. Everything but the allocator is in the library.

/// Faster than the system's for many small, short-lived values, and less prone to fragment.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    foresail::main()
}
