//! `foresail schema`, `completions` and `man`: files for editors, shells and packages.

use std::io::Write;

use clap::CommandFactory;
use clap_complete::Shell;
use clap_mangen::Man;

use super::Cli;

pub fn schema() -> anyhow::Result<()> {
    super::print(serde_json::to_string_pretty(&crate::config::schema())?)
}

pub fn completions(shell: Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "foresail", &mut script);
    super::print(String::from_utf8(script)?.trim_end())
}

/// One page with every command's options, since a package installs no other.
pub fn man() -> anyhow::Result<()> {
    let mut command = Cli::command().disable_help_subcommand(true);
    command.build();
    let (mut page, whole) = (Vec::new(), Man::new(command.clone()));
    whole.render_title(&mut page)?;
    whole.render_name_section(&mut page)?;
    whole.render_synopsis_section(&mut page)?;
    whole.render_options_section(&mut page)?;
    for command in command.get_subcommands() {
        let name = command.get_name().to_uppercase();
        writeln!(page, ".SH \"FORESAIL {name}\"")?;
        let (mut sections, part) = (Vec::new(), Man::new(command.clone()));
        part.render_synopsis_section(&mut sections)?;
        part.render_description_section(&mut sections)?;
        part.render_options_section(&mut sections)?;
        let subsections = String::from_utf8(sections)?.replace("\n.SH ", "\n.SS ");
        page.extend(subsections.bytes());
    }
    super::print(String::from_utf8(page)?.trim_end())
}
