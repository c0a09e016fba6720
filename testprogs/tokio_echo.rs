//! A tokio program: clients and an echo server on loopback, with timers and blocking tasks.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

#[tokio::main(flavor = "multi_thread", worker_threads = 3)]
async fn main() -> std::io::Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let address = listener.local_addr()?;
    tokio::spawn(async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            tokio::spawn(async move {
                let (mut reader, mut writer) = stream.split();
                tokio::io::copy(&mut reader, &mut writer).await
            });
        }
    });
    let mut clients = tokio::task::JoinSet::new();
    for id in 0..3_u8 {
        clients.spawn(async move {
            tokio::time::sleep(Duration::from_millis(2)).await;
            let mut stream = TcpStream::connect(address).await?;
            stream.write_all(&[id; 100]).await?;
            stream.read_exact(&mut [0; 100]).await?;
            let thread = tokio::task::spawn_blocking(|| std::thread::current().id()).await?;
            std::io::Result::Ok(format!("client {id} ended on {thread:?}"))
        });
    }
    while let Some(line) = clients.join_next().await {
        println!("{}", line??);
    }
    Ok(())
}
