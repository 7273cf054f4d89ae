//! Fetches a push that came as a link.

use std::io::Write;
use std::time::Duration;

use url::Url;

use super::Terminal;
use crate::flute::disk::DiskFile;
use crate::net::{self, http_client};
use crate::proto::flute::fdt::read_md5;
use crate::proto::mime::Headers;
use crate::proto::push::{Message, envelope};

const SILENCE: Duration = Duration::from_secs(30);

/// The message has no body, as that is in the file.
pub(super) async fn fetch(
    url: &Url,
    limit: u64,
    terminal: &Terminal,
) -> Result<(Message, DiskFile), String> {
    let _turn = terminal.fetches.acquire().await;
    let http = http_client::verbatim(url, terminal.options.ca_file.as_deref())
        .map_err(|error| error.to_string())?;
    let silent = |_| format!("nothing came for {SILENCE:?}");
    let mut response = tokio::time::timeout(SILENCE, http.get(url.clone()).send())
        .await
        .map_err(silent)?
        .map_err(|error| http_client::cause(&error))?;
    if !response.status().is_success() {
        return Err(http_client::refusal(response).await);
    }
    let (all, file, mut len) =
        (net::headers_of(response.headers()), DiskFile::temporary(&terminal.unfinished), 0);
    file.with(|_| Ok(())).map_err(|error| error.to_string())?;
    let mut md5 = fast_md5::Md5::new();
    while let Some(chunk) = tokio::time::timeout(SILENCE, response.chunk())
        .await
        .map_err(silent)?
        .map_err(|error| http_client::cause(&error))?
    {
        len += chunk.len() as u64;
        md5.update(&chunk);
        if len > terminal.options.max_file_size.min(limit) {
            return Err("it is longer than the client takes".into());
        }
        file.with(|mut to| {
            std::io::Seek::seek(&mut to, std::io::SeekFrom::End(0))
                .and_then(|_| to.write_all(&chunk))
        })
        .map_err(|error| error.to_string())?;
    }
    if all.get("content-md5").and_then(read_md5).is_some_and(|stated| stated != md5.finalize()) {
        return Err("its digest does not match Content-MD5".into());
    }
    let travelling = all.iter().filter(|(name, _)| {
        envelope::is_push_header(name) || ["content-location", "content-encoding"].contains(name)
    });
    let headers =
        travelling.fold(Headers::default(), |headers, (name, value)| headers.with(name, value));
    Ok((
        Message {
            content_type: all.get("content-type").unwrap_or("application/octet-stream").into(),
            headers,
            body: Vec::new(),
        },
        file,
    ))
}
