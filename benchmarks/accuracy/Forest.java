// Random Cut Forest, driven by lines on standard input. See forest.py.

import com.amazon.randomcutforest.config.TransformMethod;
import com.amazon.randomcutforest.parkservices.ThresholdedRandomCutForest;
import com.amazon.randomcutforest.parkservices.state.ThresholdedRandomCutForestMapper;
import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.io.PrintWriter;
import java.util.Arrays;

public class Forest {
    static final int SHINGLE = 4;
    static final int TREES = 30;

    public static void main(String[] arguments) throws Exception {
        var input = new BufferedReader(new InputStreamReader(System.in));
        var output = new PrintWriter(System.out);
        var mapper = new ThresholdedRandomCutForestMapper();
        ThresholdedRandomCutForest forest = null, original = null;
        long time = 0, forkTime = 0, seed = 0;
        for (String line; (line = input.readLine()) != null; ) {
            String[] words = line.split(" ");
            switch (words[0]) {
                case "new" -> forest = ThresholdedRandomCutForest.builder()
                        .dimensions(SHINGLE * Integer.parseInt(words[1]))
                        .shingleSize(SHINGLE)
                        .internalShinglingEnabled(true)
                        .numberOfTrees(TREES)
                        .outputAfter(32)
                        .transformMethod(TransformMethod.NORMALIZE)
                        .randomSeed(seed++)
                        .build();
                case "fork" -> {
                    original = forest;
                    forkTime = time;
                    forest = mapper.toModel(mapper.toState(original));
                }
                case "back" -> {
                    forest = original;
                    time = forkTime;
                }
                default -> {
                    double[] values = Arrays.stream(words).mapToDouble(Double::parseDouble).toArray();
                    output.println(forest.process(values, time++).getRCFScore());
                }
            }
        }
        output.flush();
    }
}
