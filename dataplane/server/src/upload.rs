//! Receiving a body within bounds of size, time and memory.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use http_body_util::BodyExt;
use logboom_model::{ByteSize, Code, Error, Result};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout, timeout_at};

/// How long a push waits for memory before it gets 429.
const MEMORY_WAIT: Duration = Duration::from_secs(2);

/// The longest pause within a body.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);

/// The longest that a whole body may take.
const BODY_TIMEOUT: Duration = Duration::from_secs(120);

/// For this long, a body keeps room for all of its declared size. Were it to ask bit by bit, many large pushes could
/// each get a part and none finish. It is below [`MEMORY_WAIT`], so a slow client alone earns nobody a 429.
const FULL_RESERVATION: Duration = Duration::from_secs(1);

/// After that, or if no size is declared, it keeps this much beyond what has arrived, or half of that if it is more.
const RESERVE_AHEAD: usize = 1 << 20;

/// How long the rest of a refused body is read and thrown away.
const LINGER: Duration = Duration::from_secs(5);

/// A pool is divided in shares, not bytes, so that a new limit needs no resizing.
const SHARES: u32 = 1 << 20;

/// Half of `limits.maxPushMemory`, handed out in order of asking.
pub struct Pool(Arc<Semaphore>);

/// A part of a [`Pool`], given back when dropped.
pub struct Reserved {
    shares: Option<OwnedSemaphorePermit>,
    pool: Arc<Semaphore>,
    limit: ByteSize,
}

impl Pool {
    pub fn new() -> Self {
        Self(Arc::new(Semaphore::new(SHARES as usize)))
    }

    /// An empty reservation, under the current `limits.maxPushMemory`.
    pub fn reservation(&self, limit: ByteSize) -> Reserved {
        Reserved { shares: None, pool: self.0.clone(), limit }
    }
}

impl Reserved {
    /// Grows to `bytes`. A push that needs more than the whole pool takes all of it, so that it can still pass.
    pub async fn grow_to(&mut self, bytes: usize) -> Result<()> {
        let more = self.shares_for(bytes).saturating_sub(self.held());
        if more == 0 {
            return Ok(());
        }
        let Ok(Ok(more)) = timeout(MEMORY_WAIT, self.pool.clone().acquire_many_owned(more)).await else {
            let limit = self.limit;
            return Err(Error::busy(format!(
                "other pushes are using all of limits.maxPushMemory ({limit}); try again"
            )));
        };
        match &mut self.shares {
            Some(shares) => shares.merge(more),
            None => self.shares = Some(more),
        }
        Ok(())
    }

    /// Gives back all but `bytes`.
    pub fn shrink_to(&mut self, bytes: usize) {
        let spare = self.held().saturating_sub(self.shares_for(bytes));
        drop(self.shares.as_mut().and_then(|shares| shares.split(spare as usize)));
    }

    fn held(&self) -> u32 {
        self.shares.as_ref().map_or(0, |shares| shares.num_permits() as u32)
    }

    fn shares_for(&self, bytes: usize) -> u32 {
        let pool_bytes = u128::from(self.limit.0.div_ceil(2).max(1));
        (bytes as u128 * u128::from(SHARES)).div_ceil(pool_bytes).min(SHARES.into()) as u32
    }
}

/// A request's body. If it is dropped unread, the rest is discarded in the background: closing a socket on a client
/// that is still sending would lose the answer that says why.
pub struct Upload(Body);

impl Upload {
    pub fn new(body: Body) -> Self {
        Self(body)
    }

    /// The size that the request states, or 0.
    pub fn declared_size(&self) -> u64 {
        self.0.size_hint().lower()
    }

    /// Reads the whole body, which `memory` then accounts for.
    pub async fn receive(mut self, max_size: ByteSize, memory: &mut Reserved) -> Result<Vec<u8>> {
        let declared = self.0.size_hint().exact();
        if declared.is_some_and(|size| size > max_size.0) {
            return Err(too_large("the body", max_size));
        }
        let (mut body, deadline) = (Vec::new(), Instant::now() + BODY_TIMEOUT);
        let mut trusted_until = None;
        if let Some(size) = declared {
            memory.grow_to(size as usize).await?;
            body.reserve_exact(size as usize);
            trusted_until = Some(Instant::now() + FULL_RESERVATION);
        }
        loop {
            let due = trusted_until.unwrap_or_else(|| deadline.min(Instant::now() + STALL_TIMEOUT));
            let frame = match timeout_at(due, self.0.frame()).await {
                Ok(frame) => frame,
                Err(_) if trusted_until.take().is_some() => {
                    body.shrink_to(body.len() + RESERVE_AHEAD);
                    memory.shrink_to(body.capacity());
                    continue;
                }
                Err(_) => {
                    self.0 = Body::empty();
                    return Err(Error::new(
                        Code::Timeout,
                        format!("the body is too slow: {} bytes arrived", body.len()),
                    ));
                }
            };
            let Some(frame) = frame else {
                self.0 = Body::empty();
                return Ok(body);
            };
            let broken = |error| Error::invalid(format!("the body broke off after {} bytes: {error}", body.len()));
            let data = frame.map_err(broken)?.into_data().unwrap_or_default();
            let size = body.len() + data.len();
            if size > max_size.as_usize() {
                return Err(too_large("the body", max_size));
            }
            if size > body.capacity() {
                let room = (size + size.min(RESERVE_AHEAD).max(size / 2))
                    .min(declared.unwrap_or(max_size.0) as usize)
                    .max(size);
                memory.grow_to(room).await?;
                body.reserve_exact(room - body.len());
            }
            body.extend_from_slice(&data);
        }
    }
}

impl Drop for Upload {
    fn drop(&mut self) {
        let mut rest = std::mem::take(&mut self.0);
        if !rest.is_end_stream() {
            tokio::spawn(timeout(LINGER, async move { while let Some(Ok(_)) = rest.frame().await {} }));
        }
    }
}

/// The refusal of a body that passes `limits.maxBodySize`.
pub fn too_large(what: &str, max_size: ByteSize) -> Error {
    Error::new(Code::TooLarge, format!("{what} is larger than limits.maxBodySize ({max_size}); send smaller batches"))
}

#[cfg(test)]
mod tests {
    use futures::{StreamExt, stream};

    use super::*;

    const LIMIT: ByteSize = ByteSize(2048);

    async fn take(pool: &Pool, bytes: usize) -> Result<Reserved> {
        let mut reserved = pool.reservation(LIMIT);
        reserved.grow_to(bytes).await.map(|()| reserved)
    }

    #[tokio::test(start_paused = true)]
    async fn a_full_pool_refuses_after_a_wait_and_takes_back_what_is_not_needed() {
        let pool = Pool::new();
        let mut all = take(&pool, 1 << 30).await.unwrap();
        assert_eq!(take(&pool, 1).await.err().map(|error| error.code), Some(Code::Busy));
        all.shrink_to(24);
        assert!(take(&pool, 1000).await.is_ok());
        assert!(take(&pool, 1001).await.is_err());
    }

    #[tokio::test(start_paused = true)]
    async fn of_two_that_wait_for_each_other_one_gives_way() {
        let pool = Pool::new();
        let grow = |mut reserved: Reserved, after| async move {
            tokio::time::sleep(Duration::from_millis(after)).await;
            reserved.grow_to(1024).await.is_ok()
        };
        let (first, second) = (take(&pool, 512).await.unwrap(), take(&pool, 512).await.unwrap());
        assert_eq!(tokio::join!(grow(first, 0), grow(second, 10)), (false, true));
    }

    #[tokio::test(start_paused = true)]
    async fn bodies_that_stall_trickle_or_never_end_are_refused() {
        let bytes = |pause, size| {
            stream::repeat(()).then(move |()| async move {
                tokio::time::sleep(pause).await;
                Ok::<_, Error>(vec![0; size])
            })
        };
        for (pause, size, want) in [
            (STALL_TIMEOUT * 2, 1, Code::Timeout),
            (STALL_TIMEOUT / 2, 1, Code::Timeout),
            (LINGER, 100, Code::TooLarge),
        ] {
            let upload = Upload::new(Body::from_stream(bytes(pause, size)));
            let error = upload.receive(ByteSize(1000), &mut Pool::new().reservation(LIMIT)).await.unwrap_err();
            assert_eq!(error.code, want, "{size} bytes every {pause:?}");
        }
    }
}
