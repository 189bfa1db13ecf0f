package bench;

import java.util.ArrayList;
import java.util.HashMap;
import java.util.List;
import java.util.Map;
import org.apache.kafka.common.utils.Bytes;
import org.apache.kafka.streams.KeyValue;
import org.apache.kafka.streams.processor.StateStore;
import org.apache.kafka.streams.processor.StateStoreContext;
import org.apache.kafka.streams.query.Position;
import org.apache.kafka.streams.state.KeyValueBytesStoreSupplier;
import org.apache.kafka.streams.state.KeyValueIterator;
import org.apache.kafka.streams.state.KeyValueStore;

/**
 * A store for a million keys, where the built-in one and the cache, both trees, miss the processor's cache at each level.
 * Streams still writes and restores its changelog. Ranges come in no order, so it cannot sit under the cache.
 */
final class HashStore implements KeyValueStore<Bytes, byte[]> {
    record Supplier(String name) implements KeyValueBytesStoreSupplier {
        @Override public KeyValueStore<Bytes, byte[]> get() { return new HashStore(name); }
        @Override public String metricsScope() { return "hash"; }
    }

    private final String name;
    private final Position position = Position.emptyPosition();
    private Map<Bytes, byte[]> entries;

    private HashStore(String name) {
        this.name = name;
    }

    @Override
    public void init(StateStoreContext context, StateStore root) {
        entries = new HashMap<>();
        context.register(root, (key, value) -> put(Bytes.wrap(key), value));
    }

    @Override
    public void put(Bytes key, byte[] value) {
        if (value == null) {
            entries.remove(key);
        } else {
            entries.put(key, value);
        }
    }

    @Override
    public KeyValueIterator<Bytes, byte[]> range(Bytes from, Bytes to) {
        List<KeyValue<Bytes, byte[]>> found = new ArrayList<>();
        entries.forEach((key, value) -> {
            if ((from == null || key.compareTo(from) >= 0) && (to == null || key.compareTo(to) <= 0)) {
                found.add(KeyValue.pair(key, value));
            }
        });
        return new KeyValueIterator<>() {
            private int next;

            @Override public boolean hasNext() { return next < found.size(); }
            @Override public KeyValue<Bytes, byte[]> next() { return found.get(next++); }
            @Override public Bytes peekNextKey() { return found.get(next).key; }
            @Override public void close() {}
        };
    }

    @Override public byte[] get(Bytes key) { return entries.get(key); }
    @Override public byte[] putIfAbsent(Bytes key, byte[] value) { return entries.putIfAbsent(key, value); }
    @Override public void putAll(List<KeyValue<Bytes, byte[]>> all) { all.forEach(each -> put(each.key, each.value)); }
    @Override public byte[] delete(Bytes key) { return entries.remove(key); }
    @Override public KeyValueIterator<Bytes, byte[]> all() { return range(null, null); }
    @Override public long approximateNumEntries() { return entries.size(); }
    @Override public String name() { return name; }
    @Override public Position getPosition() { return position; }
    @Override public boolean persistent() { return false; }
    @Override public boolean isOpen() { return entries != null; }
    @Override public void close() { entries = null; }
}
