package bench;

import it.unimi.dsi.fastutil.objects.Object2LongMaps;
import it.unimi.dsi.fastutil.objects.Object2LongOpenHashMap;
import java.io.IOException;
import org.apache.flink.core.memory.DataInputView;
import org.apache.flink.core.memory.DataOutputView;

/** The number of police calls of each kind, in a pane or a window. */
public final class Kinds extends Packed<Kinds> {
    record Kind(String type, String disposition) {}

    /** On the way from a pane to a window, the window's last millisecond. */
    long time;
    Object2LongOpenHashMap<Kind> counts = new Object2LongOpenHashMap<>();

    @Override
    Kinds empty() {
        return new Kinds();
    }

    @Override
    public void copyTo(Kinds other) {
        other.time = time;
        other.counts = counts.clone();
    }

    @Override
    public void write(DataOutputView out) throws IOException {
        Buffer buffer = new Buffer();
        buffer.writeLong(time);
        buffer.writeInt(counts.size());
        for (var entry : Object2LongMaps.fastIterable(counts)) {
            writeText(buffer, entry.getKey().type);
            writeText(buffer, entry.getKey().disposition);
            buffer.writeLong(entry.getLongValue());
        }
        buffer.drainTo(out);
    }

    @Override
    public void read(DataInputView in) throws IOException {
        time = in.readLong();
        int size = in.readInt();
        counts.clear();
        counts.ensureCapacity(size);
        for (int left = size; left > 0; left--) {
            counts.put(new Kind(readText(in), readText(in)), in.readLong());
        }
    }
}
