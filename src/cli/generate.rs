//! Manual pages and shell completions, for packages.

use std::path::Path;
use std::{fs, io};

use clap_complete::Shell;

/// Writes those of a program into `share`, laid out as `/usr/share` is.
pub fn generate(mut command: clap::Command, share: &Path) -> io::Result<()> {
    let name = command.get_name().to_owned();
    let files = [
        (Shell::Bash, "bash-completion/completions", name.clone()),
        (Shell::Fish, "fish/vendor_completions.d", format!("{name}.fish")),
        (Shell::Zsh, "zsh/vendor-completions", format!("_{name}")),
    ];
    for (shell, folder, file) in files {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command.clone(), &name, &mut script);
        fs::create_dir_all(share.join(folder))?;
        fs::write(share.join(folder).join(file), script)?;
    }
    command = command.disable_help_subcommand(true);
    fs::create_dir_all(share.join("man/man1"))?;
    clap_mangen::generate_to(command, share.join("man/man1"))
}
