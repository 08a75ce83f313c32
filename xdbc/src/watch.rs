//! `xdbc watch`: prints a view's rows, and then its changes as other processes commit them and as time passes.

use std::io;
use std::ops::ControlFlow;
use std::sync::mpsc;

use xdb::{Change, Event};

use crate::args::{self, Format};
use crate::output::{self, Printer};
use crate::{Failure, Status};

pub fn watch(args: &args::Watch) -> Result<Status, Failure> {
    let database = args.engine.open_existing()?;
    // These formats have one line for a row, so all the changes make one result with one heading.
    let is_one_result = matches!(args.format, Format::Csv | Format::Jsonl);
    let (mut printer, count) = (output::for_people(args.format, None), args.count);
    let (mut printed, (failed, failure)) = (0, mpsc::channel());
    let subscription = database.subscribe(&args.view, move |change| {
        if let Err(error) = print(change, &mut *printer, is_one_result && printed > 0) {
            let _ = failed.send(error);
            return ControlFlow::Break(());
        }
        printed += 1;
        if count.is_some_and(|count| printed > count) { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    })?;
    subscription.wait()?;
    failure.try_recv().map_or(Ok(Status::Success), |error| Err(error.into()))
}

fn print(change: &Change, printer: &mut dyn Printer, continues: bool) -> io::Result<()> {
    let mut written = Ok(());
    change.replay(|event| {
        if written.is_ok() {
            written = match event {
                Event::Start(heading) if !continues => printer.start(heading),
                Event::Rows(rows) => printer.rows(rows),
                Event::End => printer.end(),
                _ => Ok(()),
            };
        }
    });
    written
}
