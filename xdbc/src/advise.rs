//! `xdbc advise`: prints, as FunSQL, the storage views and indexes that the recorded workload would gain from.

use std::io::{self, IsTerminal, Write};

use xdb::Parameters;

use crate::escape::visible_lines;
use crate::{Failure, Status, args, input};

pub fn advise(args: &args::Advise) -> Result<Status, Failure> {
    let database = if args.files.is_empty() { args.engine.open_existing()? } else { args.engine.open()? };
    let mut session = database.session();
    for path in &args.files {
        input::read(path)?
            .statements()
            .iter()
            .try_for_each(|statement| session.run(statement, &Parameters::new()).map(drop))?;
    }
    let advice = database.advise(args.budget.map(|bytes| bytes as u64))?;
    let text = if io::stdout().is_terminal() { visible_lines(&advice.to_string()) } else { advice.to_string() };
    io::stdout().write_all(text.as_bytes())?;
    Ok(Status::Success)
}
