// The handler that a team would write by hand: Express, Stripe's SDK, a unique insert in PostgreSQL,
// and a confirmed publish to a quorum queue.
import { readFileSync } from "node:fs";
import https from "node:https";
import amqp from "amqplib";
import express from "express";
import pg from "pg";
import Stripe from "stripe";

const { PORT = "", SECRET = "", DATABASE_URL = "", AMQP_URL = "", QUEUE = "" } = process.env;

const database = new pg.Pool({ connectionString: DATABASE_URL, max: 20 });
await database.query("CREATE TABLE seen (id text PRIMARY KEY, received_at timestamptz DEFAULT now())");
const broker = await amqp.connect(AMQP_URL, { noDelay: true });
const channel = await broker.createConfirmChannel();
await channel.assertQueue(QUEUE, { arguments: { "x-queue-type": "quorum" } });

/**
 * @param {string} id
 * @param {Buffer} body
 * @returns {Promise<void>}
 */
function publish(id, body) {
  return new Promise((resolve, reject) => {
    const options = { persistent: true, messageId: `stripe:${id}` };
    channel.sendToQueue(QUEUE, body, options, (error) => (error ? reject(error) : resolve()));
  });
}

const app = express();
app.post("/api/webhooks/stripe", express.raw({ type: "*/*" }), async (request, response) => {
  let event;
  try {
    event = Stripe.webhooks.constructEvent(request.body, request.get("stripe-signature") ?? "", SECRET);
  } catch {
    response.status(400).json({ error: "Invalid signature" });
    return;
  }
  const text = "INSERT INTO seen (id) VALUES ($1) ON CONFLICT DO NOTHING";
  const { rowCount } = await database.query({ name: "remember", text, values: [event.id] });
  if (rowCount) await publish(event.id, request.body);
  response.json({ received: true });
});
const { CERTIFICATES } = process.env;
/** @param {string} name */
const pem = (name) => readFileSync(`${CERTIFICATES}/${name}.pem`);
const server = CERTIFICATES ? https.createServer({ cert: pem("cert"), key: pem("key") }, app) : app;
server.listen(Number(PORT), "127.0.0.1");
