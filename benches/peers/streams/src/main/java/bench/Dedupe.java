package bench;

import bench.Message.Mark;
import bench.Message.Tally;
import java.nio.ByteBuffer;
import java.nio.charset.StandardCharsets;
import java.util.Arrays;
import java.util.HashSet;
import java.util.Set;
import java.util.TreeMap;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;

/**
 * Passes the first tally of each key and time, keyed by its detail. Lookups go to hash sets, rebuilt from the store
 * after a failure. The store holds the keys in chunks, so its cache spares the changelog a record and a tombstone for each.
 */
final class Dedupe extends ContextualProcessor<String, Message, String, Message> {
    private static final int CHUNK_BYTES = 512;

    private record Seen(long time, String key) {}

    private static final class Pane {
        final Set<Seen> seen = new HashSet<>();
        int chunks;
        byte[] last;
    }

    private final String name;
    private final Shape shape;
    private final TreeMap<Long, Pane> panes = new TreeMap<>();
    private KeyValueStore<Bytes, byte[]> store;

    Dedupe(String name, Shape shape) {
        this.name = name;
        this.shape = shape;
    }

    @Override
    public void init(ProcessorContext<String, Message> context) {
        super.init(context);
        store = context.getStateStore(name);
        panes.clear();
        try (var chunks = store.all()) {
            chunks.forEachRemaining(chunk -> {
                Pane pane = panes.computeIfAbsent(ByteBuffer.wrap(chunk.key.get()).getLong(), start -> new Pane());
                pane.chunks++;
                for (var bytes = ByteBuffer.wrap(chunk.value); bytes.hasRemaining(); ) {
                    long time = bytes.getLong();
                    byte[] key = new byte[bytes.getInt()];
                    bytes.get(key);
                    pane.seen.add(new Seen(time, new String(key, StandardCharsets.UTF_8)));
                }
            });
        }
    }

    @Override
    public void process(Record<String, Message> record) {
        if (record.value() instanceof Tally tally) {
            if (remember(tally.time(), record.key())) {
                context().forward(new Record<>(tally.detail(), new Tally(tally.time(), "", tally.counts()), record.timestamp()));
            }
            return;
        }
        var closed = panes.headMap(((Mark) record.value()).to());
        closed.forEach((start, pane) -> {
            for (int chunk = 1; chunk <= pane.chunks; chunk++) {
                store.put(chunkKey(start, chunk), null);
            }
        });
        closed.clear();
        context().forward(record);
    }

    private boolean remember(long time, String key) {
        long start = shape.paneOf(time);
        Pane pane = panes.computeIfAbsent(start, unused -> new Pane());
        if (!pane.seen.add(new Seen(time, key))) {
            return false;
        }
        if (pane.last == null || pane.last.length >= CHUNK_BYTES) {
            pane.last = new byte[0];
            pane.chunks++;
        }
        byte[] text = key.getBytes(StandardCharsets.UTF_8);
        int end = pane.last.length;
        pane.last = Arrays.copyOf(pane.last, end + 12 + text.length);
        ByteBuffer.wrap(pane.last).position(end).putLong(time).putInt(text.length).put(text);
        store.put(chunkKey(start, pane.chunks), pane.last);
        return true;
    }

    private static Bytes chunkKey(long pane, int chunk) {
        return Bytes.wrap(ByteBuffer.allocate(12).putLong(pane).putInt(chunk).array());
    }
}
