//! Sending a push again for the members that lack it.

use tokio_util::io::ReaderStream;

use super::{Core, Refusal, Submission, Target, Wishes};
use crate::proto::pap::Method;
use crate::store::{PushRecord, PushState};

impl Core {
    /// Makes a new push whose members are those. It goes to them alone if the channel has unicast,
    /// and else is broadcast.
    pub(crate) async fn resend(
        &self,
        PushRecord { push, state, tally, withdrawn, .. }: PushRecord,
    ) -> Result<PushRecord, Refusal> {
        if state == PushState::Pending {
            return Err(Refusal::TooLate("the push has not ended yet".into()));
        } else if tally.is_none_or(|tally| tally.failed + tally.silent == 0) {
            return Err(Refusal::TooLate("no member is known to lack the push".into()));
        } else if let Some(later) = self.store.successor(&push).await? {
            // A broadcast would put this version back on members that have the later one.
            return Err(Refusal::TooLate(format!(
                "the push {later} has the same name and is later; send that one again"
            )));
        } else if withdrawn {
            return Err(Refusal::TooLate("it has been withdrawn from its session".into()));
        }
        let content = tokio::fs::File::open(self.store.content(&push).await?).await;
        let content = content.map_err(|_| {
            Refusal::TooLate(
                "its content is no longer kept (resend_window); push the file again".into(),
            )
        })?;
        let is_unicast = self.setup().channel(push.channel.as_str())?.config.unicast().is_some();
        let submission = Submission {
            unnamed: push.unnamed,
            content_type: push.content_type,
            headers: push.headers,
            account: push.account,
            wishes: Wishes {
                method: if is_unicast { Method::PreferConfirmed } else { Method::NotSpecified },
                verbatim: push.service.verbatim,
                is_unicast,
                ..Wishes::default()
            },
            md5: Some(push.md5),
            resends: Some(push.id),
            ..Submission::new(Target::channel(push.channel.as_str()), push.name)
        };
        self.accept(submission, ReaderStream::with_capacity(content, 128 << 10)).await
    }
}
