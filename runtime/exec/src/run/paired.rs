//! The Trojan join: tables that are partitioned alike are joined a pair of partitions at a time.
//!
//! A thread takes a partition, builds the small table of each paired join from it, probes those while they are in its
//! cache, and drops them. There is no table of all the rows, and no thread waits for another. The kernels are those of
//! an ordinary join, which find each table through their frame.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, PoisonError};

use xdb_column::scan::Source;

use super::pipeline::Progress;
use super::{Run, Stored};
use crate::ExecError;
use crate::frame::Frame;
use crate::input::Morsels;
use crate::job::{Fill, Input, Pipeline, Slot, Target};
use crate::join::{JoinHeader, JoinTable, Portion};
use crate::memory::Buffer;

/// One partition's tables, beside those that all the partitions share.
struct Tables<'a> {
    partition: usize,
    headers: Vec<JoinHeader>,
    built: Vec<(Slot, Arc<JoinTable>)>,
    /// Takes the memory of strings that were computed for the tables' rows, since later stages may point to them.
    strings: &'a Mutex<Vec<Buffer>>,
}

impl Run<'_> {
    /// With fewer partitions than threads, one table that all of them build is faster.
    pub(super) fn is_worth_pairing(&self, fill: &Fill) -> bool {
        let (Target::Join { spec, .. }, [Pipeline { input: Input::Scan { source, .. }, .. }]) =
            (&fill.target, &fill.pipelines[..])
        else {
            return false;
        };
        spec.is_paired && source.partitions().len() >= self.context.workers.threads().max(2)
    }

    /// Runs a pipeline that scans `source` and probes paired joins, and counts the rows that it is given.
    #[expect(clippy::too_many_arguments, reason = "it takes what an ordinary pipeline does, and room for strings")]
    pub(super) fn paired(
        &self,
        pipeline: &Pipeline,
        source: &dyn Source,
        target: &Target,
        frames: &mut [Frame<'_>],
        progress: &mut Progress,
        kept: &mut Vec<Buffer>,
        on_failure: &(dyn Fn() + Sync),
    ) -> u64 {
        let (partitions, next, strings) = (source.partitions(), AtomicUsize::new(0), Mutex::default());
        let (kernel, shared) = (self.kernels[pipeline.kernel.0], &*progress);
        let work = |frame: &mut Frame<'_>| {
            let shared_headers = frame.joins;
            while shared.wants_more(target)
                && let partition = next.fetch_add(1, Relaxed)
                && let Some(morsels) = partitions.get(partition)
            {
                if morsels.is_empty() {
                    continue;
                }
                let mut tables =
                    Tables { partition, headers: self.joins.clone(), built: Vec::new(), strings: &strings };
                let mut scan = None;
                let _ = shared.attempt(morsels.start, on_failure, |_| {
                    self.prepare(pipeline, &mut tables).map(|prepared| scan = Some(prepared))
                });
                let Some(scan) = scan else { break };
                let mut cursor = scan.cursor();
                frame.joins = tables.headers.as_ptr() as u64;
                let _ = morsels.clone().try_for_each(|morsel| {
                    shared.attempt(morsel, on_failure, |sequence| {
                        frame.rows.sequence = sequence;
                        self.morsel(kernel, &mut cursor, morsel, target, frame, shared)
                    })
                });
                frame.joins = shared_headers;
            }
        };
        self.on_threads(target, frames, partitions.len(), work);
        kept.extend(strings.into_inner().unwrap_or_else(PoisonError::into_inner));
        progress.end_pipeline(source.morsels())
    }

    /// Builds the partition's tables that a pipeline probes, and gives its scan, restricted by them.
    fn prepare<'p>(&self, pipeline: &'p Pipeline, tables: &mut Tables<'_>) -> Result<Morsels<'p>, ExecError> {
        for slot in &pipeline.pairs {
            if let Stored::Paired(fill) = self.slots[slot.0] {
                self.build_partition(fill, tables)?;
            }
        }
        let Input::Scan { source, request, joins } = &pipeline.input else { return Err(unpaired()) };
        Ok(Morsels::Scan { source: &**source, request: self.restricted(request, joins, &tables.built) })
    }

    fn build_partition(&self, fill: &Fill, tables: &mut Tables<'_>) -> Result<(), ExecError> {
        let (Target::Join { slot, spec }, [pipeline]) = (&fill.target, &fill.pipelines[..]) else {
            return Err(unpaired());
        };
        let scan = self.prepare(pipeline, tables)?;
        let Morsels::Scan { source, .. } = scan else { return Err(unpaired()) };
        let (constants, headers) = (self.job.constants.addresses.as_ptr() as u64, tables.headers.as_ptr() as u64);
        let mut frame = Frame::new(self.context, constants, headers, fill.layout.width.max(8));
        let (mut cursor, progress) = (scan.cursor(), Progress::default());
        for morsel in source.partitions().get(tables.partition).cloned().ok_or_else(unpaired)? {
            frame.rows.sequence = morsel as u64;
            self.morsel(self.kernels[pipeline.kernel.0], &mut cursor, morsel, &fill.target, &mut frame, &progress)?;
        }
        tables.strings.lock().unwrap_or_else(PoisonError::into_inner).extend(frame.kept.take());
        let table = JoinTable::build(frame.rows.take(), spec, Portion::Partition, self.context)?;
        tables.headers[slot.0] = table.header;
        tables.built.push((*slot, Arc::new(table)));
        Ok(())
    }
}

fn unpaired() -> ExecError {
    ExecError::Internal("a paired join does not scan tables that are partitioned alike".to_owned())
}
