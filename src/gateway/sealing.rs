//! Gives a push its MAC (Push OTA 2.3 §11.3). That is done before it is stored, so no PIN is.

use super::{Core, Refusal, Submission};
use crate::proto::limits;
use crate::proto::mime;
use crate::proto::push::Message;
use crate::proto::push::seal::Secrets;
use crate::store::{Content, StoreError};

impl Core {
    /// Returns the content in its final form, and its Content-Type with SEC and MAC.
    pub(super) async fn seal(
        &self,
        submission: &Submission,
        content: Content,
    ) -> Result<(Content, String), Refusal> {
        let Submission { content_type, headers, secrets, wishes, md5, .. } = submission;
        if mime::parameter(content_type, "mac").is_some() {
            return Err(Refusal::Invalid(
                "the content has a MAC already; give no PIN with it".into(),
            ));
        } else if content.len > limits::SEALED_SIZE.wide() {
            return Err(Refusal::TooLarge(format!(
                "content that gets a MAC is at most {} bytes (limits.sealed_size)",
                limits::SEALED_SIZE.get()
            )));
        }
        super::accept::check_digest(*md5, &content)?;
        let body = match &content.inline {
            Some(inline) => inline.to_vec(),
            None => tokio::fs::read(&content.path).await.map_err(StoreError::from)?,
        };
        let mut message =
            Message { content_type: content_type.clone(), headers: headers.clone(), body };
        if !wishes.verbatim {
            message.compact().map_err(|error| Refusal::Untransformable(error.to_string()))?;
        }
        let secrets = Secrets { netwpin: self.setup().config.netwpin, ..secrets.clone() };
        secrets
            .seal(&mut message, content_type)
            .map_err(|error| Refusal::Invalid(error.to_string()))?;
        let mut upload = self.store.begin_upload(content.inline.is_none())?;
        upload.write(&message.body).await?;
        Ok((upload.finish().await?, message.content_type))
    }
}
