package bench;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import org.apache.flink.core.memory.DataInputView;
import org.apache.flink.core.memory.DataOutputSerializer;
import org.apache.flink.core.memory.DataOutputView;
import org.apache.flink.types.CopyableValue;

/** A value that serializes itself: no reflection, no boxing, and text in one copy where Flink goes by characters. */
public abstract class Packed<T> implements CopyableValue<T> {
    abstract T empty();

    @Override
    public int getBinaryLength() {
        return -1;
    }

    @Override
    public T copy() {
        T copy = empty();
        copyTo(copy);
        return copy;
    }

    @Override
    public void copy(DataInputView source, DataOutputView target) throws IOException {
        read(source);
        write(target);
    }

    static void writeText(DataOutputView out, String text) throws IOException {
        byte[] bytes = text.getBytes(StandardCharsets.UTF_8);
        out.writeInt(bytes.length);
        out.write(bytes);
    }

    static String readText(DataInputView in) throws IOException {
        byte[] bytes = new byte[in.readInt()];
        in.readFully(bytes);
        return new String(bytes, StandardCharsets.UTF_8);
    }

    /** Gathers a large value, because a checkpoint's stream is slow to take a few bytes at a time. */
    static final class Buffer extends DataOutputSerializer {
        Buffer() {
            super(1 << 16);
        }

        void drainTo(DataOutputView out) throws IOException {
            out.write(getSharedBuffer(), 0, length());
        }
    }
}
